"""Attack a real `mlflow models serve`, and compare with the same model run locally. Exits with 1 if they differ.

MLflow needs an environment of its own: python3 -m venv .venv/mlflow && .venv/mlflow/bin/pip install mlflow
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from robusteval import load_model

sys.path.append(str(ROOT := Path(__file__).resolve().parent.parent))
from tests.serving.servers import free_ports, listening
from tests.serving.toy import attacked, local, same_result

IMAGES, QUERIES = 8, 300
SAVE = """
import mlflow, numpy, numpy_model
from mlflow.types import Schema, TensorSpec

class Toy(mlflow.pyfunc.PythonModel):
    def predict(self, context, model_input, params=None):
        return numpy_model.scores(model_input)

signature = mlflow.models.ModelSignature(Schema([TensorSpec(numpy.dtype("float32"), (-1, *numpy_model.SHAPE))]))
mlflow.pyfunc.save_model("model", python_model=Toy(), signature=signature, pip_requirements=["numpy"])
print("MLflow", mlflow.__version__)
"""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--venv", type=Path, default=ROOT / ".venv/mlflow", help="the environment that holds MLflow")
    programs = parser.parse_args().venv.resolve() / "bin"
    if not (programs / "mlflow").is_file():
        parser.error(f"{programs} holds no mlflow. See --help.")
    environment = {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT / "tests/serving"),
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "DO_NOT_TRACK": "true",
    }
    (port,) = free_ports(1)
    serve = ["models", "serve", "--model-uri=model", "--env-manager=local", "--host=127.0.0.1", f"--port={port}"]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([programs / "python", "-c", SAVE], cwd=folder, env=environment, check=True)
        with listening([programs / "mlflow", *serve], port, Path(folder), environment):
            model = load_model(f"http://127.0.0.1:{port}/invocations")
            result = attacked(model, IMAGES, QUERIES)
    same = same_result(result, attacked(local, IMAGES, QUERIES))
    print(f"{model.network.connection.traffic}. The result equals the local one: {same}")
    return int(not same)


if __name__ == "__main__":
    sys.exit(main())
