"""Seeded networks through torch.export, with PyTorch's outputs at another batch size."""

import sys
import zipfile
from collections.abc import Callable
from pathlib import Path

import torch
from common import described, write_expected
from diffusers import UNet2DModel
from torch import nn
from torch.export import Dim
from torch.utils._pytree import tree_leaves
from transformers import (
    ResNetConfig,
    ResNetForImageClassification,
    T5Config,
    T5EncoderModel,
    ViTConfig,
    ViTForImageClassification,
)

Inputs = Callable[[int], dict[str, torch.Tensor]]
BATCH = {0: Dim.DYNAMIC}


class Recurrent(nn.Module):
    def __init__(self, kind: type, **options: object) -> None:
        super().__init__()
        self.embedding = nn.Embedding(200, 48)
        self.layers = kind(48, 64, **options)
        width = options.get("proj_size", 64) * (2 if options.get("bidirectional") else 1)
        self.head = nn.Linear(width, 10)

    def forward(self, ids: torch.Tensor) -> tuple:
        x = self.embedding(ids)
        outputs, state = self.layers(x if self.layers.batch_first else x.transpose(0, 1))
        return self.head(outputs), state


class Oddities(nn.Module):
    """Buffers, constants, views, in-place operators, wrappers, and arithmetic on sizes."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(nn.Linear(96, 96) for _ in range(4))
        self.tied = nn.Linear(96, 96)
        self.tied.weight = self.layers[0].weight
        self.right = nn.Parameter(torch.randn(96, 96) / 10)
        self.half_layer = nn.Linear(96, 96).bfloat16()
        self.half_right = nn.Parameter(torch.randn(96, 96).bfloat16())
        self.conv = nn.Conv2d(8, 64, 3, padding="same").to(memory_format=torch.channels_last)
        self.register_buffer("calls", torch.ones(4))
        self.register_buffer("shift", torch.randn(96), persistent=False)
        self.table = torch.randn(2, 96).t()[1:]

    def forward(self, x: torch.Tensor, *, order: torch.Tensor) -> dict:
        with torch.no_grad():
            y = self.layers[0](x + self.shift).relu_()
        self.calls[1:].add_(2)
        y = self.tied(y) @ self.right + x @ self.layers[1].weight.t()
        y[:, :2] = torch.tensor([1.0, -2.0])
        with torch.autocast("cpu", dtype=torch.bfloat16):
            low = self.layers[2](x)
            with torch.autocast("cpu", enabled=False):
                high = self.layers[3](x)
        halves = y.reshape(x.shape[0] * 2, -1)[: x.shape[0] * 3 // 2] / x.shape[0]
        best, where = y.masked_fill(y > 0.9, float("-inf")).max(1)
        results = {
            "y": halves * self.calls.sum() + self.table[:3].sum(),
            "parts": (best, None, where, low.float(), high[:, order]),
            "half": (self.half_layer(x.bfloat16()) @ self.half_right).float(),
            "scaled": order * 2.0,
            "large": order + 6364136223846793005 - 6364136223846793000,
            "image": self.conv(x.view(-1, 8, 4, 3)),
        }
        results["y"][:, 0] = self.layers[1](x).sum()  # After every output has been made.
        return results


class Guarded(nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return x + 1 if x.shape[0] % 2 == 0 else x - 1


class Branching(nn.Module):
    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.cond(x.sum() > 0, torch.sin, torch.cos, (x,))


@torch.no_grad()
def enliven(model: nn.Module) -> nn.Module:
    """Norms and biases start as ones and zeros, which would hide their being mixed up."""
    for name, tensor in [*model.named_parameters(), *model.named_buffers()]:
        if tensor.ndim == 1 and tensor.is_floating_point():
            tensor.add_(torch.rand_like(tensor) * (0.5 if "var" in name else 0.2))
    return model.eval()


def write_case(
    folder: Path, model: nn.Module, inputs: Inputs, dynamic: dict, decompose: bool = False
) -> None:
    program = torch.export.export(enliven(model), (), inputs(2), dynamic_shapes=dynamic)
    folder.mkdir(parents=True)
    torch.export.save(program.run_decompositions() if decompose else program, folder / "model.pt2")
    given = inputs(5)
    with torch.no_grad():
        outputs = [leaf for leaf in tree_leaves(model(**given)) if leaf is not None]
    write_expected(
        folder,
        inputs={name: described(tensor) for name, tensor in given.items()},
        outputs=[described(tensor) for tensor in outputs],
    )


def images(batch: int) -> dict:
    return {"pixel_values": torch.randn(batch, 3, 32, 32)}


def texts(batch: int) -> dict:
    mask = torch.ones(batch, 6 + batch, dtype=torch.long)
    mask[0, 4:] = 0
    return {"input_ids": torch.randint(300, mask.shape), "attention_mask": mask}


def noise(batch: int) -> dict:
    return {"sample": torch.randn(batch, 3, 16, 16), "timestep": torch.randint(1000, (batch,))}


def tokens(batch: int) -> dict:
    return {"ids": torch.randint(200, (batch, 7))}


def odd_inputs(batch: int) -> dict:
    return {"x": torch.randn(batch, 96), "order": torch.tensor([5, 0, 9])}


def write_networks(root: Path) -> None:
    resnet = ResNetConfig(embedding_size=16, hidden_sizes=[32, 64, 256], depths=[2, 2, 1])
    resnet.layer_type = "basic"
    write_case(
        root / "resnet", ResNetForImageClassification(resnet), images, {"pixel_values": BATCH}
    )
    vit = ViTConfig(
        hidden_size=64,
        num_hidden_layers=3,
        num_attention_heads=4,
        intermediate_size=256,
        image_size=32,
        patch_size=8,
        initializer_range=0.1,
    )
    for name in ("vit", "vit-decomposed"):
        model = ViTForImageClassification(vit)
        write_case(root / name, model, images, {"pixel_values": BATCH}, name != "vit")
    t5 = T5Config(vocab_size=300, d_model=64, d_kv=16, d_ff=256, num_layers=3, num_heads=4)
    both = BATCH | {1: Dim.DYNAMIC}
    write_case(root / "t5", T5EncoderModel(t5), texts, {"input_ids": both, "attention_mask": both})
    unet = UNet2DModel(
        block_out_channels=(16, 32),
        layers_per_block=1,
        norm_num_groups=8,
        down_block_types=("DownBlock2D", "AttnDownBlock2D"),
        up_block_types=("AttnUpBlock2D", "UpBlock2D"),
    )
    write_case(root / "unet", unet, noise, {"sample": BATCH, "timestep": BATCH})
    recurrent = {
        "lstm": Recurrent(nn.LSTM, num_layers=2, batch_first=True),
        "lstm-both-ways": Recurrent(nn.LSTM, num_layers=2, bidirectional=True, proj_size=32),
        "gru": Recurrent(nn.GRU, num_layers=3, bias=False, batch_first=True),
        "rnn": Recurrent(nn.RNN, num_layers=3, nonlinearity="relu", bidirectional=True),
    }
    for name, model in recurrent.items():
        write_case(root / name, model, tokens, {"ids": BATCH})
    write_case(root / "oddities", Oddities(), odd_inputs, {"x": BATCH, "order": None})


def write_refusals(root: Path) -> None:
    cases = {
        "guarded": (Guarded(), {0: Dim.AUTO}),
        "bounded": (nn.ReLU(), {0: Dim("batch", min=3, max=6)}),
        "branching": (Branching(), None),
    }
    for name, (model, dynamic) in cases.items():
        program = torch.export.export(model, (torch.randn(4),), dynamic_shapes=(dynamic,))
        torch.export.save(program, root / f"{name}.pt2")
    # No exporter writes these two, so they are made by changing an archive's one operator.
    for name, target in (("reads-file", b"from_file"), ("unknown-operator", b"no_such_thing")):
        with (
            zipfile.ZipFile(root / "bounded.pt2") as source,
            zipfile.ZipFile(root / f"{name}.pt2", "w") as changed,
        ):
            for entry in source.namelist():
                changed.writestr(entry, source.read(entry).replace(b"aten.relu", b"aten." + target))
    write_expected(root)


if __name__ == "__main__":
    torch.manual_seed(0)
    write_networks(Path(sys.argv[1]))
    write_refusals(Path(sys.argv[1]))
