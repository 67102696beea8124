"""Writes the models that the tests run, each with the results of an outside reference."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
OFFLINE = {
    "HF_HUB_OFFLINE": "1",
    "HF_HUB_DISABLE_TELEMETRY": "1",
    "HF_HUB_DISABLE_PROGRESS_BARS": "1",
    "TRANSFORMERS_VERBOSITY": "error",
    "TQDM_DISABLE": "1",
    "PYTHONWARNINGS": "ignore",
    "PYTHONDONTWRITEBYTECODE": "1",
}


def run(script: str, output: Path, **environment: str) -> None:
    output.mkdir(parents=True, exist_ok=True)
    command = [sys.executable, HERE / script, output]
    subprocess.run(command, env=os.environ | OFFLINE | environment, check=True)


if __name__ == "__main__":
    root = Path(sys.argv[1]).resolve()
    run("llama.py", root / "llama-5")
    run("llama.py", root / "llama-4", PYTHONPATH=str(Path(sys.prefix) / "older"))
    run("bert.py", root / "bert")
    run("trained.py", root / "trained")
    run("samples.py", root / "samples")
    run("exports.py", root / "exports")
    run("checkpoints.py", root / "checkpoints", KERAS_BACKEND="jax", JAX_PLATFORMS="cpu")
    run("original.py", root / "original")
