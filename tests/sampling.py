"""Choosing the cases of a parametrised test that CI has time for."""

import collections


def covering_sample(cases, every):
    """The indices of about one in ``every`` of the ``cases``, which map parameters to values.

    There are more if that is needed to run each value of each parameter.
    """
    uses, chosen = collections.Counter(), []
    values = {value for case in cases for value in case.items()}
    while len(chosen) * every < len(cases) or len(uses) < len(values):
        left = (number for number in range(len(cases)) if number not in chosen)
        chosen.append(min(left, key=lambda n: sorted(uses[value] for value in cases[n].items())))
        uses.update(cases[chosen[-1]].items())
    return sorted(chosen)
