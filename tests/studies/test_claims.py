from pathlib import Path

import numpy as np

from torchfsim.solvers.setup.portfolio import Calibration
from torchfsim.studies.paper import claims
from torchfsim.studies.paper.reproduce import verdict_rows
from torchfsim.studies.sweeps.point_results import PointResult

NOISE = np.array([-0.01, 0, 0.01] * 5)


def test_only_a_difference_beyond_its_search_gap_decides():
    def verdict(**cases):
        differences = {name: claims.Rates(m + NOISE, gain) for name, (m, gain) in cases.items()}
        return claims.Claim(1, "", differences).verdict()[:2]

    assert verdict(a=(0.4, 0.3)) == ("holds", "a") and verdict(a=(-0.4, 0.3)) == ("fails", "a")
    assert verdict(a=(0.4, 0.5)) == verdict(a=(-0.4, 0.5)) == ("inconclusive", "a")
    assert verdict(a=(0.1, 0), b=(2, 3)) == ("inconclusive", "b")
    assert verdict(a=(-2, 3), b=(-0.1, 0)) == ("fails", "b")


def test_a_claim_takes_the_larger_gap_of_the_points_that_it_compares():
    def thickness_claim(**gains):
        data = []
        for layers in ("1", "3"):
            for link, mean in {"near": 70, "thin": 70.4, "thick": 60, "tx": 50, "far": 9}.items():
                rates, gain = mean * (1 + NOISE), gains.get(link)
                search = gain and Calibration(8, gain / mean, gain, 16, True)
                labels = {"layers": layers, "link": link}
                data.append(
                    PointResult(labels, Path(), rates, 0 * rates, rates, "", "", True, search)
                )
        return verdict_rows({"joint": list(claims._layers(claims._Table(data)))})[-1][2:]

    assert thickness_claim()[0] == thickness_claim(near=0.3, thin=0.3, far=5, thick=5)[0] == "holds"
    for gains in ({"near": 0.5, "thin": 0.1}, {"thin": 0.5}):
        verdict, difference = thickness_claim(**gains)
        assert verdict == "inconclusive"
        assert difference.endswith("(thin − near), within the search gap of 0.50")
