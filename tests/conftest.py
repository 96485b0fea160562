import gc
import os

from hypothesis import HealthCheck, settings

# Set before NumPy loads, and inherited by the processes that tests start. Every core has a test
# worker already, so BLAS threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["MPLBACKEND"] = "Agg"

# SymPy's and JAX's caches hold millions of objects, and each full collection visits them all.
gc.set_threshold(100_000, 20, 100)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_sessionfinish():
    gc.freeze()  # pytest collects several times on its way out.
