"""Ordinary cases of every kind, as plain data, and the changes that must not move their answers."""

import copy
import json

import numpy as np

MAP = np.array([155_000.0, 431.0])


def toml(value):
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {toml(x)}" for key, x in value.items()) + " }"
    if isinstance(value, list):
        return f"[{', '.join(map(toml, value))}]"
    return json.dumps(round(float(value), 15) if isinstance(value, float) else value)


def text_of(case):
    return "".join(f"{key} = {toml(value)}\n" for key, value in {"format": 1, **case}.items())


def tenths(rng, low, high):
    return rng.randint(round(10 * low), round(10 * high)) / 10


def one_of(rng, *values):
    return rng.choice(values)


def uncertain(mean):
    return {"mean": mean, "cv": 0.1, "uniform": True}


def named(layers):
    return [{"name": f"soil {k}", **layer} for k, layer in enumerate(layers)]


def elastic_layers(rng, conducting):
    layers = []
    for _ in range(one_of(rng, 1, 2, 3)):
        modulus, k = one_of(rng, (800.0, 3e-10), (4e3, 2e-9), (15e3, 1e-8), (60e3, 1e-5))
        ratio = rng.choice((0.2, 0.3, 0.35) if conducting else (0.2, 0.3, 0.45, 0.49))
        layers.append({"thickness": tenths(rng, 0.5, 9), "modulus": uncertain(modulus)})
        layers[-1]["poisson_ratio"] = ratio
        if conducting:
            layers[-1] |= {"conductivity": k, "anisotropy": one_of(rng, 1.0, 3.0)}
    return named(layers)


def footings_in_a_row(rng, count):
    """The footings, and the width of a ground around them."""
    footings, x = [], tenths(rng, 0.5, 12)
    for _ in range(count):
        width, rigid = tenths(rng, 0.6, 8), one_of(rng, True, False)
        footings.append(
            {"centre": x + width / 2, "width": width, "load": 100 * width, "rigid": rigid}
        )
        x += width + tenths(rng, 0.5, 12)
    return footings, x


def settlement(rng):
    footings, width = footings_in_a_row(rng, one_of(rng, 1, 2))
    layers = elastic_layers(rng, False)
    footings[0]["depth"] = one_of(rng, 0.0, 0.4)
    return {
        "kind": "settlement",
        "ground": {"width": width},
        "footings": footings,
        "layers": layers,
    }


def consolidation(rng):
    case = {"kind": "consolidation", "time_unit": "years", "layers": elastic_layers(rng, True)}
    case["drained"] = one_of(rng, ["top"], ["top", "base"])
    load = one_of(rng, "wide fill", "embankment", "footing")
    if load == "wide fill":
        return case | {"ground": {"width": tenths(rng, 2, 30)}, "fill": {"pressure": 50.0}}
    if load == "footing":
        footings, width = footings_in_a_row(rng, 1)
        return case | {"ground": {"width": width}, "footings": footings}
    x = np.cumsum([tenths(rng, 1, 12) for _ in range(5)]).tolist()
    marker = {"centre": (x[1] + x[2]) / 2, "width": 1.0, "load": 0, "rigid": False}
    fill = {"pressure": 50.0, "shape": [[x[0], 0.0], [x[1], 1.0], [x[2], 1.0], [x[3], 0.0]]}
    return case | {"ground": {"width": x[4]}, "fill": fill, "footings": [marker]}


def seepage(rng):
    layers = [
        {
            "thickness": tenths(rng, 0.5, 12),
            "conductivity": uncertain(one_of(rng, 1e-8, 1e-6, 1e-4, 1e-3)),
            "anisotropy": one_of(rng, 1.0, 3.0, 10.0),
        }
        for _ in range(one_of(rng, 1, 2, 3))
    ]
    faces, width = np.cumsum([0, *(x["thickness"] for x in layers)]), tenths(rng, 2, 40)
    walls = []
    for share in rng.sample([0.0, 0.3, 1.0], rng.randint(0, 2)):
        k = rng.randint(1, len(layers))
        walls.append([share * width, faces[k - 1] + tenths(rng, 0.2, 0.8) * np.diff(faces)[k - 1]])
    ground = {"width": width, "walls": sorted(walls), "exit_length": tenths(rng, 0.3, 2)}
    water = {"upstream_head": 4.0}
    return {"kind": "seepage", "ground": ground, "layers": named(layers), "water": water}


def plastic_layers(rng, width, top, base, strength):
    """The top one has cohesion if it is loaded."""
    count = one_of(rng, 1, 2, 3)
    shares = sorted(rng.sample(range(1, 10), count - 1))
    dip = one_of(rng, 0.0, 0.04, -0.04) * (top - base)
    levels = [top - k / 10 * (top - base) for k in shares]
    bottoms = [*([[0.0, y - dip], [width, y + dip]] for y in levels), [[0.0, base], [width, base]]]
    soils = (0.0, 36.0), (4.0, 30.0), (12.0, 22.0), (strength, 0.0)
    layers = []
    for bottom in bottoms:
        cohesion, angle = rng.choice(soils)
        soil = {"cohesion": cohesion, "friction_angle": angle, "unit_weight": uncertain(19.0)}
        if angle and one_of(rng, True, False, False):
            soil["dilation_angle"] = 5.0
        if not angle and one_of(rng, True, False):
            soil |= {"strength_ratio": 0.3, "pre_overburden_pressure": 3 * strength}
        if angle and layers:
            soil |= one_of(rng, {}, {}, {"pore_pressure_ratio": 0.2}, {"piezometric_line": top - 2})
        layers.append(soil | {"bottom": bottom})
    return named(layers)


def slope(rng):
    height, behind, front = tenths(rng, 3, 15), tenths(rng, 6, 25), tenths(rng, 3, 25)
    run = height * one_of(rng, 1.5, 2.0, 3.0)
    steps = {
        "cutting": [(behind, 0), (run, -height)],
        "berm": [(behind, 0), (run / 2, -height / 2), (3, 0), (run / 2, -height / 2)],
        "dike": [(behind, 0), (3 * height, height), (5, 0), (run, -height)],
    }[one_of(rng, "cutting", "berm", "dike")]
    surface = np.cumsum([(0.0, 0.0), *steps, (front, 0)], axis=0).round(2)
    (width, toe), crest = surface[-1].tolist(), surface[:, 1].max()
    layers = plastic_layers(rng, width, crest, toe - tenths(rng, 1, 12), 6 * height)
    case = {"kind": "slope", "ground": {"surface": surface.tolist()}, "layers": layers}
    if one_of(rng, True, False):
        case["ground"]["cell_size"] = height / 3
    level = toe + tenths(rng, -0.1, 0.7) * height
    sloping = [[0.0, toe + height / 2], [surface[-2, 0], toe], [width, toe]]
    if water := one_of(rng, None, None, level, sloping):
        case["water"] = {"table": water, "ponded": True}
    if layers[0]["cohesion"] and one_of(rng, True, False):
        edge = surface[surface[:, 1] == crest][-1, 0]
        case["surcharges"] = [{"x": [edge - 4.5, edge - one_of(rng, 0.0, 1.0)], "pressure": 20.0}]
    if all(layer["friction_angle"] for layer in layers) and one_of(rng, True, False):
        case["seismic"] = 0.1
    x, y = surface[-2] + (surface[-3] - surface[-2]) / 2
    nail = {
        "start": [x, y],
        "end": [x - 5.0, y - 1.0],
        "strength": 80.0,
        "bond": 20.0,
        "plate": 0.6,
    }
    others = [{}, {"wet_cracks": True}, {"least_depth": 1.0}, {"reinforcement": [nail]}]
    if layers[0]["cohesion"] and "surcharges" not in case:
        at = surface[surface[:, 1] == crest][-1, 0] - 2.0
        others.append(
            {"line_loads": [{"x": at, "width": 1.0, "load": 20.0, "horizontal_load": 2.0}]}
        )
    return case | rng.choice(others)


def bearing(rng):
    footings, width = footings_in_a_row(rng, 1)
    footing = footings[0] | {
        "rigid": True,
        "eccentricity": one_of(rng, 0.0, 0.1) * footings[0]["width"],
    }
    layers = plastic_layers(rng, width + 8, 0.0, -tenths(rng, 3, 10), 60.0)
    surface = [[0.0, 0.0], [width + 8, 0.0]]
    case = {"kind": "bearing", "footings": [footing], "layers": layers}
    if all(layer["cohesion"] for layer in layers) and one_of(rng, True, False):
        surface = [[0.0, 0.0], [width, 0.0], [width + 6, -2.0], [width + 8, -2.0]]
    else:
        case["surcharges"] = [{"pressure": 19.0}]
        case["water"] = {"table": one_of(rng, -2.0, -0.3, 0.0, 0.6)}
    if one_of(rng, True, False, False):
        footing |= {"depth": 0.8, "horizontal_load": 0.1 * footing["load"]}
    ground = {"surface": surface, "cell_size": footing["width"] / 2}
    return case | {"ground": ground, "accuracy": {"gap": 0.08}}  # Sand takes long to close more.


def wall(rng):
    height = tenths(rng, 2, 9)
    layers = plastic_layers(rng, 3 * height, 0.0, -height - tenths(rng, 1, 6), 2 * height)
    ground = {
        "height": height,
        "backfill": [[0.0, 0.0], [3 * height, 0.0]],
        "cell_size": height / 4,
    }
    case = {"kind": "wall", "ground": ground, "layers": layers, "surcharges": [{"pressure": 20.0}]}
    case |= {"side": one_of(rng, "active", "passive"), "wall_friction": one_of(rng, 0.0, 15.0)}
    return case | {"accuracy": {"gap": 0.08}}


def dike(rng):
    height, foreland = tenths(rng, 3, 7), tenths(rng, 8, 30)
    steps = [(0, 0), (foreland, 0), (3 * height, height), (4, 0), (3 * height, -height), (9, 0)]
    surface = np.cumsum(steps, axis=0).round(2).tolist()
    width, cover = surface[-1][0], tenths(rng, 2.5, 5)
    soils = (0.0, 6.0, 1e-6), (-cover, 12.0, 1e-7), (-cover - tenths(rng, 3, 12), 0.0, 1e-4)
    shared = {"friction_angle": 27.0, "unit_weight": uncertain(19.0)}
    layers = [
        {"bottom": [[0.0, y], [width, y]], "cohesion": c, "conductivity": k, **shared}
        for y, c, k in soils
    ]
    water = {"river": tenths(rng, 0.3, 0.6) * height, "landside": one_of(rng, 0.0, -0.6)}
    case = {"kind": "dike", "ground": {"surface": surface}, "layers": named(layers), "water": water}
    return case | {"erosion": {"aquifer": "soil 2", "x": width - 8}, "accuracy": {"gap": 0.08}}


def soft_soil(rng):
    case = consolidation(rng) | {"kind": "soft_soil", "strength_ratio": 2.0}
    for layer in case["layers"]:
        layer["unit_weight"] = 17.0
        if layer["modulus"]["mean"] < 5e3:
            del layer["modulus"]
            layer |= {"compression_ratio": uncertain(0.12), "recompression_ratio": 0.02}
            layer |= {"pre_overburden_pressure": 25.0, "creep_ratio": one_of(rng, 0.0, 0.004)}
    return case | one_of(rng, {}, {"drains": [{"spacing": 2.0}]})


KINDS = {
    x.__name__: x
    for x in (settlement, consolidation, soft_soil, seepage, slope, bearing, wall, dike)
}
"""Each makes a case from a `random.Random`."""


def lines_of(case):
    """Every list of points, each of which the caller may change in place."""
    found = [*map(case["ground"].get, ("surface", "backfill")), case.get("water", {}).get("table")]
    found += [case.get("fill", {}).get("shape"), *(x.get("bottom") for x in case["layers"])]
    return [line for line in found if isinstance(line, list)]


def move(case, to_x, rise=0.0):
    """Take every x through a function, and raise every height."""
    for line in lines_of(case):
        line[:] = [[to_x(x), y + rise] for x, y in line]
    for load in (*case.get("footings", ()), *case.get("line_loads", ())):
        for key in {"eccentricity", "horizontal_load"} & set(load):
            load[key] *= round(to_x(1.0) - to_x(0.0))
        for key in {"centre", "x"} & set(load):
            load[key] = to_x(load[key])
    for bar in case.get("reinforcement", ()):
        bar |= {key: [to_x(bar[key][0]), bar[key][1] + rise] for key in ("start", "end")}
    for layer in case["layers"]:
        if "piezometric_line" in layer:
            layer["piezometric_line"] += rise
    for surcharge in case.get("surcharges", ()):
        if "x" in surcharge:
            surcharge["x"] = [to_x(x) for x in surcharge["x"]]
    for key in ("table", "river", "landside"):
        if isinstance(case.get("water", {}).get(key), float):
            case["water"][key] += rise
    if "erosion" in case:
        case["erosion"]["x"] = to_x(case["erosion"]["x"])


def mirror(case):
    ground = case["ground"]
    width = ground.get("width", 0.0)
    if case["kind"] not in ("wall", "dike"):  # Their soil or their land is always on the right.
        move(case, lambda x: width - x)
    if "walls" in ground:
        ground["walls"] = [[width - x, depth] for x, depth in ground["walls"]]


def shift_to_map_coordinates(case):
    """A level ground starts at zero, so only a drawn section can lie on a map."""
    if "surface" in case["ground"]:
        move(case, lambda x: x + MAP[0], MAP[1])


def reverse_each_list(case):
    ranges = [x["x"] for x in case.get("surcharges", ()) if "x" in x]
    for points in (*lines_of(case), *ranges, case["ground"].get("walls", [])):
        points.reverse()


def add_a_collinear_point(case):
    for line in lines_of(case):
        k = len(line) // 2
        line.insert(k, np.average(line[k - 1 : k + 1], axis=0, weights=[3, 7]).tolist())


def split_a_layer(case):
    layers = case["layers"]
    if "erosion" in case:  # It names the aquifer.
        return
    upper = copy.deepcopy(layers[-1]) | {"name": "its upper part"}
    if "thickness" in upper:
        upper["thickness"] *= 0.37
        layers[-1]["thickness"] -= upper["thickness"]
    else:
        upper["bottom"] = [[x, y + 0.13] for x, y in upper["bottom"]]
    layers.insert(-1, upper)


def widen(case):
    ground = case["ground"]
    if case["kind"] == "seepage":
        ground["reach"] = 1e7
    elif case["kind"] in ("wall", "dike"):
        for line in lines_of(case):
            line.append([line[-1][0] + 24.0, line[-1][1]])
    elif "width" in ground:
        move(case, lambda x: x + 17.0)
        ground["width"] += 41.0
    else:
        for line in lines_of(case):
            line[:] = [[line[0][0] - 17.0, line[0][1]], *line, [line[-1][0] + 24.0, line[-1][1]]]


CHANGES = [widen, split_a_layer, add_a_collinear_point, mirror, shift_to_map_coordinates]
CHANGES += [reverse_each_list]
"""In the order in which they are made. The first needs lines that run from left to right."""
