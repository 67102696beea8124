"""Small files as NumPy and safetensors write them, and transformers' sampling distributions."""

import sys
from pathlib import Path

import numpy as np
import torch
from common import write_expected
from safetensors.numpy import save_file
from transformers import (
    MinPLogitsWarper,
    RepetitionPenaltyLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

NEUTRAL = {"repetitionPenalty": 1.0, "temperature": 1.0, "topK": 0, "topP": 1.0, "minP": 0.0}
SAMPLINGS = [
    {"temperature": 0.6},
    {"topK": 7},
    {"topP": 0.8},
    {"minP": 0.1},
    {"repetitionPenalty": 1.7},
    {"repetitionPenalty": 1.3, "temperature": 1.5, "topK": 20, "topP": 0.9, "minP": 0.05},
]


def distribution(logits: torch.Tensor, history: torch.Tensor, sampling: dict) -> torch.Tensor:
    for processor in (
        RepetitionPenaltyLogitsProcessor(sampling["repetitionPenalty"]),
        TemperatureLogitsWarper(sampling["temperature"]),
        TopKLogitsWarper(sampling["topK"] or logits.shape[1]),
        TopPLogitsWarper(sampling["topP"]),
        MinPLogitsWarper(sampling["minP"]),
    ):
        logits = processor(history, logits)
    return logits.softmax(-1)[0]


if __name__ == "__main__":
    root = Path(sys.argv[1])
    counting = np.arange(24).reshape(2, 3, 4)
    dtypes = ("float64", "float32", "int64", "int32", "int16", "int8", "uint8")
    arrays = {dtype: counting.astype(dtype) for dtype in dtypes}
    for name, array in arrays.items():
        np.save(root / f"{name}.npy", array)
    np.save(root / "column-major.npy", np.asfortranarray(arrays["int32"]))
    np.save(root / "big-endian.npy", counting.astype(">i4"))
    save_file(arrays, root / "counting.safetensors", metadata={"note": "made for tests"})

    torch.manual_seed(0)
    logits = 2 * torch.randn(1, 50)
    history = torch.cat([logits.topk(3).indices, logits.argmin()[None, None]], dim=1).repeat(1, 2)
    cases = [
        {"sampling": NEUTRAL | s, "probabilities": distribution(logits, history, NEUTRAL | s)}
        for s in SAMPLINGS
    ]
    write_expected(root, logits=logits[0], history=history[0], cases=cases)
