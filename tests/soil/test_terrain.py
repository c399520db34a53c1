"""The mesher takes outcrops, pinched layers and surveyed surfaces, as people type them."""

import numpy as np
import pytest
import shapely
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from sfem_fenicsx import soil

FACE = np.array([(0, 0), (15, 0), (45, 10), (60, 10)], dtype=float)


def assert_filled(surface, base, contacts, most, **options):
    ground = soil.Terrain(surface, base=base, contacts=contacts, **options)
    x = ground.mesh.geometry.x[ground.mesh.geometry.dofmaps[0], :2]
    areas = np.abs(np.linalg.det(x[:, 1:] - x[:, :1])) / 2
    assert len(areas) < most
    feet = [(surface[-1][0], base), (surface[0][0], base)]
    whole = shapely.Polygon([*surface, *feet])
    assert areas.sum() == pytest.approx(whole.area, rel=1e-4)
    for number, line in enumerate(contacts, start=2):
        below = whole.intersection(shapely.make_valid(shapely.Polygon([*line, *feet]))).area
        layers = [k for k in range(number, len(contacts) + 2) if k in ground._regions.sets]
        found = areas[ground.region(layers)].sum() if layers else 0.0
        assert found == pytest.approx(below, abs=3e-4 * whole.area)


@pytest.mark.parametrize("miss", [0.0, 1e-9, -1e-7, 1e-5, -1e-3, 4e-3, -0.02])
@pytest.mark.parametrize("origin", [(0, 0), (155_000.0, 431.0)])
def test_a_contact_with_a_point_where_it_crops_out(miss, origin):
    contact = np.array([(0, 2.6), (22.8, 2.6 + miss), (60, 5)])
    assert_filled(FACE + origin, origin[1] - 5.0, [contact + origin], 2500)


@pytest.mark.parametrize("digits", [1, 2, 3, 9])
def test_a_contact_that_is_typed_to_follow_a_face_and_a_layer_that_pinches_out(digits):
    upper = np.array([(0, 0), (15, 0), (19, 4 / 3), (26, 11 / 3), (60, 6)]).round(digits)
    lower = np.array(
        [(0, -4), (31, np.interp(31, *upper.T)), (47, np.interp(47, *upper.T)), (60, 1)]
    )
    lower[:, 1] = np.floor(lower[:, 1] * 10**digits) / 10**digits
    assert_filled(FACE, -5.0, [upper, lower], 6000)


@settings(max_examples=12, phases=[Phase.generate])
@given(st.integers(0, 10**6), st.sampled_from([0.0, 0.002, 0.05]), st.booleans())
def test_a_surveyed_surface_with_a_thin_cover(seed, noise, is_uniform):
    rng = np.random.default_rng(seed)
    x = np.unique(np.append(rng.uniform(0, 60, 80).round(2), [0, 60]))
    surface = np.column_stack([x, np.interp(x, *FACE.T) + noise * rng.normal(size=len(x))]).round(3)
    cover = surface - np.outer(np.sin(x / 7).clip(min=0), [0, 0.4])
    assert_filled(surface, -5.0, [cover.round(3)], 20_000, cell_size=3.0 if is_uniform else None)


def test_an_endless_ground_goes_on_level_in_few_cells():
    shape = {"base": [(0, -5), (60, -8)], "contacts": [[(-10, -3), (70, 5)]]}
    ends, endless = (soil.Terrain(FACE, endless=x, **shape) for x in (False, True))
    assert endless.extent == pytest.approx(ends.bounds())
    assert endless.bounds() == pytest.approx(np.array([[-72, -8], [132, 10]]))
    x = endless.space.tabulate_dof_coordinates()
    assert len(x) < 1.4 * len(ends.space.dofmap.list)
    is_lower = np.isin(np.arange(len(x)), endless.region(2))
    assert np.array_equal(is_lower, x[:, 1] < np.interp(x[:, 0], [0, 60], [-2, 4]))
    assert (
        soil.Terrain(FACE[1:], base=0.0, endless=True).bounds()[0, 0] == 15
    )  # It ends at its toe.
