from pmstack.data import Diagnosis, Kind
from pmstack.report.words import in_words


def test_every_kind_of_diagnosis_has_words_of_its_own():
    texts = {in_words(Diagnosis(kind, (1.5, 2, 3, 4))) for kind in Kind}
    assert len(texts) == len(Kind)
