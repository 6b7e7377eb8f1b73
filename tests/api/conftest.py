from tests.analysis.evidence.conftest import sampled, short  # noqa: F401
