"""Runs one peer, in a process of its own, and prints its figures: peers.py NAME ARGUMENTS…"""

import json
import sys
import tempfile
import time
from pathlib import Path

from shapes import PROMPT


def generation(model: object, tokens: int) -> dict:
    import torch

    times = []

    def note(_: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        times.append(time.time())
        return scores

    ids = torch.tensor([PROMPT])
    options = {"max_new_tokens": tokens, "do_sample": False, "logits_processor": [note]}
    model.generate(ids, attention_mask=torch.ones_like(ids), use_cache=True, **options)
    return {"firstAt": times[0], "decode": (len(times) - 1) / (times[-1] - times[0])}


def transformers(folder: str, tokens: str) -> dict:
    from transformers import AutoModelForCausalLM

    model = AutoModelForCausalLM.from_pretrained(folder, dtype="bfloat16")
    generation(model, 2)  # This brings the weights into memory.
    return generation(model, int(tokens))


def accelerate(folder: str, tokens: str) -> dict:
    from transformers import AutoModelForCausalLM

    with tempfile.TemporaryDirectory() as offload:
        options = {"device_map": "auto", "max_memory": {"cpu": "600MB"}, "offload_folder": offload}
        model = AutoModelForCausalLM.from_pretrained(folder, dtype="bfloat16", **options)
        return generation(model, int(tokens))


def airllm(folder: str, tokens: str) -> dict:
    sys.path.append(str(Path(folder, "packages")))
    import torch
    from airllm import AutoModel

    model = AutoModel.from_pretrained(folder, device="cpu", dtype=torch.bfloat16)
    return generation(model, int(tokens))


def sentence_transformers(folder: str, texts: str) -> dict:
    from sentence_transformers import SentenceTransformer

    model = SentenceTransformer(folder, device="cpu")
    lines = Path(texts).read_text().splitlines()
    start = time.time()
    model.encode(lines)
    return {"rate": len(lines) / (time.time() - start)}


def original(folder: str, url: str, passes: str) -> dict:
    import asyncio
    import logging

    import numpy as np
    import structlog
    from rex.api.config import RexConfig
    from rex.core.runtime import RexRuntime

    structlog.configure(wrapper_class=structlog.make_filtering_bound_logger(logging.CRITICAL))
    seen = []

    def step(x: np.ndarray, weights: dict) -> np.ndarray:
        [(name, tensor)] = weights.items()
        seen.append(name)
        return x @ tensor.T if name.endswith("weight") else np.maximum(x + tensor, 0)

    async def run() -> dict:
        config = RexConfig()
        config.storage.base_url = f"{url}/weights"
        runtime = RexRuntime(config)
        await runtime.load_model(str(Path(folder, "manifest.json")))
        times = []
        for _ in range(1 + int(passes)):
            await runtime.run_inference(np.zeros((1, 2048), np.float32), compute_fn=step)
            times.append(time.time())
        await runtime.shutdown()
        assert len(seen) == 16 * len(times), "it skipped tensors"
        return {"rate": int(passes) / (times[-1] - times[0])}

    return asyncio.run(run())


def cloudfiles(task: str, first: str, second: str) -> dict:
    from cloudfiles import CloudFile, CloudFiles

    start = time.time()
    if task == "copy":
        CloudFile(first).transfer_to(second)
    else:
        results = CloudFiles(first).get([str(n) for n in range(int(second))])
        assert all(len(result["content"]) == 1000 for result in results)
    return {"working": time.time() - start}


if __name__ == "__main__":
    all_peers = (transformers, accelerate, airllm, sentence_transformers, original, cloudfiles)
    name, *arguments = sys.argv[1:]
    print(json.dumps({peer.__name__: peer for peer in all_peers}[name](*arguments)))
