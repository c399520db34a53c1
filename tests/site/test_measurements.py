import numpy as np
import pytest

import sfem_fenicsx as sfem

POINTS = [[3.0, 4.0, -1.0], [6.0, 8.0, -2.0], [4.0, -3.0, -3.0]]


def site(**keywords):
    return sfem.Measurements(POINTS, [1.0, 2.0, 3.0], **keywords)


def test_masks_are_honoured_wherever_they_are():
    x, y, mask = [1.0, 5.0, 9.0], [21.0, 45.0, 19.0], [False, True, False]
    for found in (
        sfem.Measurements(x, np.ma.array([21, np.nan, 19], mask=mask), error=[1, np.nan, 1]),
        sfem.Measurements(np.ma.array(x, mask=mask), y),
        sfem.Measurements([[1.0], [np.ma.masked], [9.0]], y),
        sfem.Measurements(x, list(np.ma.array(y, mask=mask))),
        sfem.Measurements(x, y, error=np.ma.array([1, -9999, 1], mask=mask)),
        sfem.Measurements(x, y)[np.ma.array(y, mask=mask) > 0],
    ):
        assert found.points.tolist() == [[1], [9]] and found.values.tolist() == [21, 19]
        assert type(found.values) is np.ndarray and np.shape(found.error) in ((), (2,))


def test_joining_keeps_each_readings_error():
    both = site(error=0.1) + site(error=0.2)[:1]
    assert both.values.tolist() == [1, 2, 3, 1] and both.error.tolist() == [0.1, 0.1, 0.1, 0.2]
    assert len(three := sum([site(error=0.1)] * 3)) == 9 and three.error == 0.1


def test_a_section_and_its_layers():
    section = site().project((0, 0), (30, 40))
    assert section.points == pytest.approx(np.array([[5, -1], [10, -2], [0, -3]]))
    assert site().project((0, 0), (3, 4), within=4.9).values.tolist() == [1, 2]
    assert site().shift((-3, -4, 1)).points[0].tolist() == [0, 0, 0]
    assert [m.values.tolist() for m in section.split(-2.0)] == [[1], [2, 3]]
    assert [m.values.tolist() for m in section.split(lambda x: x[0] - 9)] == [[1, 3], [2]]


def test_a_transformation_error_is_kept_apart():
    modulus = site().convert(5.0, transformation_error=0.3)
    assert modulus.values.tolist() == [5, 10, 15] and modulus.error == 0
    parts = [modulus[::2], modulus + modulus, modulus.project((0, 0), (1, 0)), *modulus.split(-2)]
    assert {m.transformation_error for m in [*parts, modulus.shift((1, 1, 1))]} == {0.3}
    again = modulus.convert(lambda e, x: e + x[-1], transformation_error=0.4, error=0.1)
    assert again.values.tolist() == [4, 8, 12] and again.error == 0.1
    assert "transformation error 0.5" in repr(again)
    assert site().convert(np.square, transformation_error=0).values.tolist() == [1, 4, 9]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: site() + site(transformation_error=0.3), "transformation errors 0 and 0.3"),
        (lambda: site() + sfem.Measurements([1.0], [1.0]), "3D cannot be joined.*1D"),
        (lambda: site() + 1, "convert.*shift"),
        (lambda: site(transformation_error=-1), "positive or zero"),
        (lambda: site(error=0.1).convert(5, transformation_error=0.3), "error= of the new"),
        (lambda: site().split(2.0), "Layer 1.*no readings.*not depths"),
        (lambda: site().split(-2.5, -1.5), "from the top down"),
        (lambda: site().project((1, 1), (1, 1)), "same point"),
        (lambda: site().project((0, 99), (1, 99), within=1), "nearest is 91"),
        (lambda: site().shift(1.0), "3 finite coordinates"),
        (lambda: sfem.Measurements([1.0], np.ma.masked_all(1)), "not masked"),
        (lambda: sfem.Measurements([1.0], ["soft"]), "array of numbers"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(sfem.Error, match=message):
        call()
