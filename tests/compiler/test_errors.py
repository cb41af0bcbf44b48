import pickle

from onbeat.compiler.errors import DoesNotFitError


def test_the_short_memories_survive_pickling():
    error = pickle.loads(pickle.dumps(DoesNotFitError("cause", "remedy", frozenset({"RAM"}))))
    assert (error.cause, error.remedy, error.memories) == ("cause", "remedy", {"RAM"})
