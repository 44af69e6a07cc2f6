import itertools

import pytest
from sampling import covering_sample


@pytest.mark.parametrize("sizes", [(5,), (2, 2), (2, 9), (6, 3), (4, 4, 4), (3, 1, 8)])
@pytest.mark.parametrize("every", [2, 3, 100])
def test_a_sample_runs_every_value_of_every_parameter_and_little_more(sizes, every):
    cases = [dict(enumerate(case)) for case in itertools.product(*map(range, sizes))]
    chosen = [cases[number] for number in covering_sample(cases, every)]
    for parameter, size in enumerate(sizes):
        assert {case[parameter] for case in chosen} == set(range(size))
    assert len(chosen) == max(*sizes, -(-len(cases) // every))
