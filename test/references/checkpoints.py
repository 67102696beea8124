"""Weights as PyTorch, NumPy, Flax and Keras save them, with their bytes' hashes and outputs."""

import argparse
import hashlib
import json
import logging
import shutil
import sys
import zipfile
from collections import OrderedDict
from itertools import pairwise
from pathlib import Path

import flax
import h5py
import jax
import keras
import numpy as np
import torch
from common import described, write_expected
from safetensors.torch import load_file, save_file
from torch import nn


class CallsAFunction:
    def __reduce__(self) -> tuple:
        return print, ("this must never be printed",)


class Custom(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inner = nn.Linear(4, 4)


def digests(tensors: dict) -> dict:
    """Each tensor's shape, and the SHA-256 of its elements in row-major order."""

    def digest(tensor: object) -> list:
        if isinstance(tensor, torch.Tensor):
            data = tensor.detach().contiguous().flatten().view(torch.uint8).numpy().tobytes()
        else:
            data = np.asarray(tensor).tobytes()
        return [list(tensor.shape), hashlib.sha256(data).hexdigest()]

    return {name: digest(tensor) for name, tensor in tensors.items()}


def write_views(root: Path) -> dict:
    storage = torch.randn(400, 300)
    views = {
        "whole": storage,
        "tied": storage,
        "rows": storage[100:110],
        "columns": storage[3:, 5:200:7],
        "transposed": storage.t(),
        "expanded": storage[0, :6].expand(5, 6),
        "permuted": torch.randn(6, 5, 4, 3).permute(2, 0, 3, 1),
        "parameter": nn.Parameter(torch.randn(7).bfloat16()),
        "double": torch.randn(3, 3).double(),
        "half": torch.randn(3).half(),
        "flags": torch.rand(5) > 0.5,
        "scalar": torch.tensor(7),
        "empty": torch.zeros(0, 3),
    }
    wrapped = OrderedDict((f"module._orig_mod.{name}", tensor) for name, tensor in views.items())
    training = {
        "epoch": 3,
        "best": np.float64(0.5),
        "args": argparse.Namespace(path=Path("data"), layers={1, 2}),
        "optimizer": {"state": {0: {"exp_avg": torch.ones(9)}}},
        "model_state_dict": wrapped,
    }
    torch.save(views, root / "views.pt")
    torch.save(training, root / "training.ckpt", pickle_protocol=4)
    torch.save(training, root / "legacy.pth", _use_new_zipfile_serialization=False)
    with (
        zipfile.ZipFile(root / "views.pt") as stored,
        zipfile.ZipFile(root / "deflated.pt", "w", zipfile.ZIP_DEFLATED) as deflated,
    ):
        deflated.comment = b"zipped again"
        for name in stored.namelist():
            deflated.writestr(name, stored.read(name))
    return dict.fromkeys(["views.pt", "training.ckpt", "legacy.pth", "deflated.pt"], digests(views))


def write_arrays(root: Path) -> dict:
    random = np.random.default_rng(0)
    arrays = {
        "a/kernel": random.normal(size=(300, 400)).astype("float32"),
        "fortran": np.asfortranarray(random.normal(size=(30, 20))),
        "count": np.int32(4),
    }
    np.savez(root / "arrays.npz", **arrays)
    np.savez_compressed(root / "compressed.npz", **arrays)

    flax.serialization.MAX_CHUNK_SIZE = 100_000  # So that one array is stored in parts.
    half = arrays["fortran"].astype(jax.numpy.bfloat16)
    tree = {"a": {"kernel": arrays["a/kernel"]}, "half": half, "count": arrays["count"]}
    extras = {"step": -3, "rate": 0.5, "name": "x" * 300, "opt_state": {"mu": half}}
    (root / "arrays.msgpack").write_bytes(flax.serialization.msgpack_serialize(tree | extras))
    flat = {"a/kernel": arrays["a/kernel"], "half": half, "count": arrays["count"]}

    many = {f"group/dataset{i}": np.arange(i, i + 3, dtype="int16") for i in range(300)}
    with h5py.File(root / "many.h5", "w") as file:
        file.update(many)
    with h5py.File(root / "chunked.h5", "w") as file:
        file.create_dataset("x", data=np.ones(9), compression="gzip")
    both = dict.fromkeys(["arrays.npz", "compressed.npz"], digests(arrays))
    return both | {"arrays.msgpack": digests(flat), "many.h5": digests(many)}


def result(x: object, y: object) -> dict:
    return {"input": described(torch.tensor(np.array(x))), "output": np.array(y)}


@torch.no_grad()
def write_torch_models(root: Path) -> dict:
    widths = [768, 96, *[64] * 5, 10]
    linears = [nn.Linear(a, b) for a, b in pairwise(widths)]
    mlp = nn.Sequential(*[layer for linear in linears for layer in (linear, nn.Tanh())][:-1])
    torch.save(mlp.state_dict(), root / "mlp.pt")
    save_file(mlp.state_dict(), root / "mlp.safetensors")
    x = torch.randn(3, 768)
    runs = dict.fromkeys(["mlp.pt", "mlp.safetensors"], result(x, mlp(x)))

    features = nn.Sequential(
        *(nn.Conv2d(3, 32, 3, padding=1), nn.BatchNorm2d(32), nn.ReLU6(), nn.MaxPool2d(2)),
        *(nn.Conv2d(32, 64, (3, 2), stride=(1, 2), bias=False), nn.GroupNorm(4, 64), nn.Mish()),
        *(nn.Conv2d(64, 64, 3, padding="same", groups=2), nn.PReLU(), nn.AvgPool2d(2, 1, 1)),
        *(nn.Dropout2d(), nn.Hardswish(), nn.AdaptiveAvgPool2d(2), nn.Flatten()),
    )
    head = [nn.Linear(256, 128), nn.LayerNorm(128), nn.GELU("tanh"), nn.Dropout(), nn.ELU(0.5)]
    tail = [nn.LeakyReLU(0.2), nn.SiLU(), nn.Softplus(2), nn.Linear(128, 9), nn.LogSoftmax(1)]
    network = nn.Sequential(features, *head, *tail)
    x = torch.randn(4, 3, 12, 12)
    network(x)  # Gives the batch norm statistics of its own.
    torch.save(network, root / "sequential.pt")
    torch.save(network, root / "sequential-legacy.pt", _use_new_zipfile_serialization=False)
    runs |= dict.fromkeys(["sequential.pt", "sequential-legacy.pt"], result(x, network.eval()(x)))

    torch.save(nn.Sequential(nn.Linear(4, 4), Custom()), root / "custom.pt")
    torch.save({"weight": torch.ones(2), "extra": CallsAFunction()}, root / "calls.pt")
    return runs


def write_other_models(root: Path) -> dict:
    widths = [*[48] * 11, 5]
    x = np.random.default_rng(0).normal(size=(3, 20)).astype("float32")

    class Mlp(flax.linen.Module):
        @flax.linen.compact
        def __call__(self, x: jax.Array) -> jax.Array:
            for width in widths[:-1]:
                x = jax.numpy.tanh(flax.linen.Dense(width, bias_init=jax.random.normal)(x))
            return flax.linen.Dense(widths[-1])(x)

    variables = Mlp().init(jax.random.key(0), x)
    (root / "mlp.msgpack").write_bytes(flax.serialization.to_bytes(variables))

    keras.utils.set_random_seed(0)
    hidden = [keras.layers.Dense(w, "tanh", bias_initializer="normal") for w in widths[:-1]]
    model = keras.Sequential([keras.Input((20,)), *hidden, keras.layers.Dense(widths[-1])])
    model.compile("adam", "mse")
    model.optimizer.build(model.trainable_variables)
    model.save_weights(root / "mlp.weights.h5")
    model.save(root / "mlp.keras")
    model.save(root / "mlp-older.h5")
    runs = dict.fromkeys(["mlp.weights.h5", "mlp.keras", "mlp-older.h5"], result(x, model(x)))
    return runs | {"mlp.msgpack": result(x, Mlp().apply(variables, x))}


def write_bin_folders(root: Path) -> None:
    """transformers no longer writes pytorch_model.bin, so this does as it did."""
    for name, source in (("bin", "bf16-tied"), ("bin-shards", "f32-shards")):
        folder = shutil.copytree(root.parent / "llama-5" / source, root / name)
        for path in folder.glob("*.safetensors"):
            tensors = load_file(path)
            if name == "bin":
                tensors["lm_head.weight"] = tensors["model.embed_tokens.weight"]
            torch.save(tensors, folder / f"pytorch_{path.stem}.bin")
            path.unlink()
        for path in folder.glob("*.index.json"):
            owners = json.loads(path.read_text())["weight_map"]
            owners = {key: f"pytorch_{Path(file).stem}.bin" for key, file in owners.items()}
            (folder / "pytorch_model.bin.index.json").write_text(json.dumps({"weight_map": owners}))
            path.unlink()


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    torch.manual_seed(0)
    root = Path(sys.argv[1])
    write_bin_folders(root)
    contents = write_views(root) | write_arrays(root)
    runs = write_torch_models(root) | write_other_models(root)
    write_expected(root, contents=contents, runs=runs)
