import importlib.util
import os

if importlib.util.find_spec("dolfinx") is None and not os.environ.get("CVXRECOVER_REQUIRE_DOLFINX"):
    collect_ignore = ["02_your_dolfinx_problem.ipynb"]
