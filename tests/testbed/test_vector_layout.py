"""Dicts of arrays as one vector, against sums that are worked out entry by entry."""

import numpy as np
import pytest

from testbed import vectors
from testbed.errors import InputError

NAMES = ["a", "b", "c"]


def state(rng):
    """Entries of very different scales and types, as a model has them."""
    return {
        "weight": 1e-3 * rng.normal(size=(5, 7)).astype(np.float16),
        "count": np.int8(-128),
        3: 1e-190 * rng.normal(size=4),
        "zeros": np.zeros((2, 2)),
        "empty": np.zeros((0, 3)),
    }


def laid_out(dicts, weights):
    arrays = [vectors.checked(name, x) for name, x in zip(NAMES, dicts, strict=True)]
    return arrays, *vectors.shared_layout([vectors.describe(x) for x in arrays], weights, NAMES)


@pytest.mark.parametrize("kind", ["real", "a complex weight", "a complex entry"])
def test_flattened_dicts_add_up_and_their_rms_is_known_beforehand(kind):
    rng = np.random.default_rng(0)
    dicts = [state(rng), dict(reversed(state(rng).items())), state(rng)]
    weights = np.array([1, -300, 2j if kind == "a complex weight" else 0])
    if kind == "a complex entry":
        dicts[1][3] = 1j * dicts[1][3]
    arrays, layout, sizes = laid_out(dicts, weights)
    rows = np.array([vectors.flatten(x, layout, w) for x, w in zip(arrays, weights, strict=True)])
    assert sizes == pytest.approx(np.sqrt(np.mean(rows.view(float) ** 2, axis=1)))

    total = vectors.unflatten(rows.sum(axis=0), layout)
    assert list(total) == list(dicts[0])
    assert np.iscomplexobj(total["weight"]) == (kind == "a complex weight")
    for key, value in total.items():
        true = sum(complex(w) * x[key].astype(complex) for x, w in zip(dicts, weights, strict=True))
        assert value.shape == true.shape and value == pytest.approx(true, rel=1e-9, abs=0)
    for entry, place in list(vectors.places(layout))[:3]:
        assert np.mean(abs(rows[:, place]) ** 2, axis=1).sum() == pytest.approx(1), entry.key


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ({}, "c holds no numbers"),
        ({"v": [1, 2]}, "c lacks the key 'w', which a has"),
        ({"w": [1, 2], "v": 1}, "a lacks the key 'v', which c has"),
        ({"w": [[1, 2]]}, r"c\['w'\] has the shape \[1, 2\], and a\['w'\] has \[2\]"),
        ({"w": [1, np.nan]}, r"c\['w'\]\[1\] is nan"),
        ({"w": np.inf}, r"c\['w'\] is inf"),
        ({"w": {"inner": 1}}, r"c\['w'\] must hold numbers"),
        ({"w": [1e99, 1]}, r"c\['w'\] times its weight"),
        ({(1, 2): [1, 2]}, r"c has the key \(1, 2\)"),
        ([1, 2], "a is a dict and c is not"),
    ],
)
def test_a_dict_that_does_not_fit_is_named_with_its_key(last, message):
    with pytest.raises(InputError, match=message):
        laid_out([{"w": [1, 2]}, {"w": [3, 4]}, last], np.array([1, 1, 100.0]))
