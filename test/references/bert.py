"""Seeded random BERTs, bare and inside sentence-transformers."""

import json
import string
import sys
from pathlib import Path

import torch
from common import randomise, write_expected
from safetensors.torch import load_file, save_file
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Normalize, Pooling, Transformer
from transformers import BertConfig, BertForMaskedLM, BertModel, BertTokenizer

SPECIAL = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
VOCABULARY = SPECIAL + [p + letter for p in ("", "##") for letter in string.ascii_lowercase]
WIDTH = 48
TEXTS = ["a short one", "", "Then a text so long that it is cut off at the limit", "x?", "middling"]
ALL_POOLINGS = ("lasttoken", "cls", "max", "mean", "mean_sqrt_len_tokens", "weightedmean")


@torch.no_grad()
def write_encoder(folder: Path, model_class: type, dtype: torch.dtype, **changes: object) -> None:
    config = BertConfig(
        vocab_size=len(VOCABULARY),
        hidden_size=WIDTH,
        intermediate_size=100,
        num_hidden_layers=3,
        num_attention_heads=4,
        max_position_embeddings=40,
        layer_norm_eps=1e-2,
        **changes,
    )
    model = model_class(config)
    randomise(model, seed=1)
    model.to(dtype).save_pretrained(folder)
    BertTokenizer({token: id for id, token in enumerate(VOCABULARY)}).save_pretrained(folder)

    model = BertModel.from_pretrained(folder, dtype=torch.float32).eval()
    ids = torch.randint(len(VOCABULARY), (3, 23))
    types = torch.randint(2, (3, 23))
    mask = torch.tensor([[1] * 23, [1] * 9 + [0] * 14, [0] * 3 + [1] * 20])
    write_expected(
        folder,
        ids=ids,
        types=types,
        mask=mask,
        hidden=model(ids, attention_mask=mask, token_type_ids=types).last_hidden_state,
        unmasked=model(ids).last_hidden_state,
    )


def use_tensorflow_names(folder: Path) -> None:
    path = folder / "model.safetensors"
    tensors = {
        name.replace("Norm.weight", "Norm.gamma").replace("Norm.bias", "Norm.beta"): tensor.clone()
        for name, tensor in load_file(path).items()
    }
    save_file(tensors, path)


def write_sentence_model(folder: Path, encoder: Path, *modules: object, **options: object) -> None:
    transformer = Transformer(str(encoder), max_seq_length=24)
    SentenceTransformer(modules=[transformer, *modules], **options).save(
        str(folder), create_model_card=False
    )
    write_embeddings(folder, folder)


def write_embeddings(folder: Path, model: Path) -> None:
    embeddings = SentenceTransformer(str(model), device="cpu").encode(TEXTS)
    write_expected(folder, texts=TEXTS, embeddings=embeddings)


def use_older_pooling_keys(folder: Path) -> None:
    flags = {"pooling_mode_max_tokens": True, "pooling_mode_cls_token": True}
    config = {"word_embedding_dimension": WIDTH, "pooling_mode_mean_tokens": False} | flags
    (folder / "1_Pooling" / "config.json").write_text(json.dumps(config))
    write_embeddings(folder, folder)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    plain = root / "f32"
    write_encoder(plain, BertModel, torch.float32)
    write_encoder(root / "f16-with-head", BertForMaskedLM, torch.float16, hidden_act="relu")
    write_encoder(root / "bf16-old-names", BertModel, torch.bfloat16, hidden_act="gelu_new")
    use_tensorflow_names(root / "bf16-old-names")

    write_embeddings(root / "no-modules", plain)
    write_sentence_model(root / "all-poolings", plain, Pooling(WIDTH, pooling_mode=ALL_POOLINGS))
    prompted = {"prompts": {"query": "find "}, "default_prompt_name": "query"}
    write_sentence_model(root / "prompted", plain, Pooling(WIDTH), Normalize(), **prompted)
    write_sentence_model(root / "older-keys", plain, Pooling(WIDTH))
    use_older_pooling_keys(root / "older-keys")
