import pytest
from service_harness import DECAY, TOKEN, Service


@pytest.fixture(scope="session")
def service(tmp_path_factory, kernel_cache):
    with Service(tmp_path_factory.mktemp("service") / "jobs") as started:
        yield started


@pytest.fixture(scope="session")
def strict(tmp_path_factory, kernel_cache):
    """With a token, a second name, and low limits."""
    limits = {"body-mb": 0.05, "model-mb": 0.02, "states": 10, "steps": 300_000, "store-mb": 50}
    limits |= {"runs": 900_000, "queue": 2, "rows": 150}
    flags = [part for name, value in limits.items() for part in (f"--max-{name}", value)]
    folder = tmp_path_factory.mktemp("strict") / "jobs"
    with Service(folder, *flags, "--allow-host", "lab.example", token=TOKEN) as started:
        yield started


@pytest.fixture(scope="session")
def decay_job(service):
    return service.finished(service.submit({"samples": 200}, DECAY))["id"]
