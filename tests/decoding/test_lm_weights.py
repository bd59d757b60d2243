import kaldi_margin as km
from kaldi_margin.models.model import LM_WEIGHTS


def curve(*errors):
    by_weight = dict(zip(sorted(LM_WEIGHTS), errors, strict=True))
    return {weight: by_weight[weight] for weight in LM_WEIGHTS}


def test_one_error_does_not_tip_the_weight_to_the_edge_of_a_valley():
    assert km.choose_lm_weight(curve(900, 700, 560, 499, 502, 500, 503, 530, 590)) == 12


def test_a_slope_leads_to_its_end_and_a_tie_to_the_usual_weight():
    assert km.choose_lm_weight(curve(*range(9))) == 4
    assert km.choose_lm_weight(curve(*[7] * 9)) == 12
