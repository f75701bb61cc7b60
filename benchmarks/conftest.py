import pytest

# Other work on the machine slows it for seconds at a time. So every timing is taken in many
# short passes over the whole suite, and the report uses the fastest. That needs no warm-up.
N_PASSES = 10


@pytest.fixture(params=range(N_PASSES), scope="session")
def each_pass(request):
    return request.param


@pytest.fixture
def measure(benchmark, each_pass):
    """Times a call, and files it under a key with the amount of work that it does."""

    def run(key, call, *arguments, work=1, rounds=3, iterations=1):
        benchmark.group = key[0]
        benchmark.extra_info.update(key=key, work=work)
        return benchmark.pedantic(call, arguments, rounds=rounds, iterations=iterations)

    return run


@pytest.fixture
def record(benchmark):
    """Runs a job once, and files the facts that it gives under a name."""

    def run(name, job):
        facts = benchmark.pedantic(job, rounds=1)
        benchmark.extra_info.update(key=(name,), facts=facts)
        return facts

    return run
