"""Small tokenizers and chat templates in the manner of each family's, and what transformers makes
of them. The files are written as the families publish them, and only then loaded."""

import json
import random
import struct
import sys
from pathlib import Path

from common import write_expected
from jinja2 import TemplateError
from tokenizers import AddedToken, Regex, Tokenizer, decoders, models, processors, trainers
from tokenizers import normalizers as norm
from tokenizers import pre_tokenizers as pre
from transformers import AutoTokenizer

FRAGMENTS = [
    *("Hello", "hello", "HelloWorld", "the", "then", " the", "aaaaa", " ", " ", "  ", "\n", "\n\n"),
    *(
        "\r\n",
        "\t",
        "'s",
        "'S",
        "I'M",
        "...",
        "--",
        "/",
        "$&",
        "—",
        "__proto__",
        "▁",
        "123",
        "4567",
    ),
    *("٣٤", "½", "é", "e\u0301", "e\u0301\u0323", "ΟΔΟΣ", "İ", "ß", "ﬁ", "Ａ", "中文", "한국어"),
    *("\u00a0", "\u0085", "\ufeff", "\u200b", "\u2028", "\x00", "\x1c", "\ufffd", "<0x41>"),
]
# Left out of training, so that they fall back to bytes or are unknown.
RARE = ["𠀀", "हिन्दी", "😀", "👩\u200d👧", "Ω"]

CONTRACTIONS = "(?i:'s|'t|'re|'ve|'m|'ll|'d)"
UPPER, LOWER = r"[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]", r"[\p{Ll}\p{Lm}\p{Lo}\p{M}]"
LEAD, SPACES = r"[^\r\n\p{L}\p{N}]?", r"\s*[\r\n]+|\s+(?!\S)|\s+"
LLAMA3_WORDS = (
    rf"{CONTRACTIONS}|{LEAD}\p{{L}}+|\p{{N}}{{1,3}}| ?[^\s\p{{L}}\p{{N}}]+[\r\n]*|{SPACES}"
)
O200K_WORDS = (
    rf"{LEAD}{UPPER}*{LOWER}+{CONTRACTIONS}?|{LEAD}{UPPER}+{LOWER}*{CONTRACTIONS}?"
    rf"|\p{{N}}{{1,3}}| ?[^\s\p{{L}}\p{{N}}]+[\r\n/]*|{SPACES}"
)

LLAMA3 = r"""{{- bos_token }}
{%- if date_string is not defined %}
    {%- set date_string = strftime_now("%d %b %Y") if strftime_now is defined else "never" %}
{%- endif %}
{%- macro turn(role, text) %}
{{- '<|start_header_id|>' + role + '<|end_header_id|>\n\n' + text + '<|eot_id|>' }}
{%- endmacro %}
{%- set has_system = messages[0]['role'] == 'system' %}
{%- set system %}
Today: {{ date_string }}
{% if tools is not none %}{% for t in tools %}{{ t | tojson(indent=4) }}{% endfor %}{% endif %}
{{- messages[0]['content'] | trim if has_system }}
{%- endset %}
{{- turn('system', system) }}
{#- A call is written as JSON. #}
{%- for message in (messages[1:] if has_system else messages) %}
    {%- if 'tool_calls' in message %}
        {{- turn('assistant', message.tool_calls[0].function | tojson) }}
    {%- else %}
        {{- turn(message.role, message.content | trim) }}
    {%- endif %}
{%- endfor %}
{%- if add_generation_prompt %}{{ '<|start_header_id|>assistant<|end_header_id|>\n\n' }}{% endif %}
"""
QWEN3 = r"""{%- set seen = namespace(question=-1) %}
{%- for message in messages[::-1] %}
    {%- if seen.question < 0 and message.role == "user" and not message.content.startswith('<') %}
        {%- set seen.question = messages | length - loop.index %}
    {%- endif %}
{%- endfor %}
{%- for message in messages %}
    {%- set text = message.content if message.content is string else '' %}
    {%- set thought = message.reasoning_content | default('') %}
    {%- if message.role == "assistant" and '</think>' in text %}
        {%- set thought = text.split('</think>')[0].rstrip('\n').split('<think>')[-1] %}
        {%- set text = text.split('</think>')[-1].lstrip('\n') %}
    {%- endif %}
    {{- '<|im_start|>' ~ message.role ~ '\n' }}
    {%- if thought and loop.index0 > seen.question %}
        {{- '<think>\n' + thought.strip('\n') + '\n</think>\n\n' }}
    {%- endif %}
    {{- text }}
    {%- for call in message.tool_calls or [] %}{{ call.function.arguments | tojson }}{% endfor %}
    {{- '<|im_end|>\n' }}
{%- endfor %}
{{- '<|im_start|>assistant\n' }}
{%- if enable_thinking is defined and enable_thinking is false %}
    {{- '<think>\n\n</think>\n\n' }}
{%- endif %}"""
GEMMA = r"""{{ bos_token }}{% if messages[0].role == 'system' %}
{{ raise_exception('There is no system role') }}{% endif %}
{% for message in messages %}
  {% if (message.role == 'user') != (loop.index0 % 2 == 0) %}
    {{ raise_exception('Turns must alternate') }}
  {% endif %}
<start_of_turn>{{ 'model' if message.role == 'assistant' else message.role }}
{{ message.content | trim }}<end_of_turn>
{% endfor %}
{% if add_generation_prompt %}{{ '<start_of_turn>model\n' }}{% endif %}"""
MISTRAL = r"""{%- set system = messages | selectattr('role', 'equalto', 'system') | list %}
{{- bos_token }}
{%- for message in messages if message.role != 'system' %}
    {%- if message.role == 'user' %}
        {%- if system != [] and loop.last %}{% set lead = system[0].content + '\n\n' %}{% endif %}
        {%- if loop.first and not loop.last %}{% set lead = 'First: ' %}{% endif %}
        {{- '[INST] ' ~ lead ~ message.content ~ '[/INST]' }}
    {%- elif message.tool_calls is defined %}
        {{- message.tool_calls[0].function.arguments }} {{ message.content }}{{ eos_token }}
    {%- else %}
        {{- ' ' + message.content.strip() + eos_token }}
        {%- if message.role == 'tool' %}{% break %}{% endif %}
    {%- endif %}
{%- endfor %}"""
PHI3 = r"""{% for message in messages %}{% if message.content %}{{ '<|' + message.role + '|>
' + message.content + '<|end|>
' }}{% endif %}{% endfor %}{{ '<|assistant|>
' if add_generation_prompt else eos_token }}"""
GPT_OSS = r"""{%- macro say(role, text, channel=none) -%}
    <|start|>{{ role }}{% if channel != none %}<|channel|>{{ channel }}{% endif -%}
    <|message|>{{ text }}<|end|>
{%- endmacro -%}
{{- say('system', 'Reasoning: ' + (reasoning_effort or 'medium')) }}
{%- for message in messages %}
    {%- if '<|channel|>' in (message.content or '') %}
        {{- raise_exception('Put reasoning in "thinking"') }}
    {%- elif message.tool_calls %}
        {{- say('assistant', message.thinking, 'analysis') if 'thinking' in message }}
        {%- for name, value in message.tool_calls[0].function.arguments.items() %}
            {{- name }}={{ value }}{{ ',' if not loop.last }}
        {%- endfor %}
        {%- continue %}
    {%- endif %}
    {%- generation %}
    {{- say(message.role, message.content, 'final' if message.role == 'assistant' else none) }}
    {%- endgeneration %}
{%- endfor -%}
<|start|>assistant"""

ARGUMENTS = {"city": "L'Haÿ", "days": [1, 2.5], "exact": True, "unit": None}
TOOL = {"type": "function", "function": {"name": "weather", "arguments": ARGUMENTS}}
CHATS = [
    ([{"role": "user", "content": "Hello"}], {}),
    (
        [
            {"role": "system", "content": "Be brief. "},
            {"role": "user", "content": "\ufeff the 中文 😀\x1c\u0085"},
        ],
        {"enable_thinking": False, "reasoning_effort": "low"},
    ),
    (
        [
            {"role": "user", "content": "{{ 1 + 1 }} <s>"},
            {"role": "assistant", "content": "<think>\n so \n</think>\n\n  then\t\n"},
            {"role": "user", "content": ""},
        ],
        {},
    ),
    (
        [
            {"role": "user", "content": "Hello"},
            {"role": "assistant", "content": None, "reasoning": " so\n", "tool_calls": [TOOL]},
            {"role": "tool", "content": "123"},
            {"role": "tool", "content": "4567"},
        ],
        {"tools": [TOOL]},
    ),
]


def texts(fragments: list[str], count: int) -> list[str]:
    chooser = random.Random(0)
    return ["".join(chooser.choices(fragments, k=chooser.randint(0, 8))) for _ in range(count)]


def trained(model: models.Model, trainer: trainers.Trainer, split: pre.PreTokenizer) -> Tokenizer:
    tokenizer = Tokenizer(model)
    tokenizer.pre_tokenizer = split
    tokenizer.train_from_iterator(texts(FRAGMENTS, 1000), trainer)
    return tokenizer


def starting_with(token: str, tokenizer: Tokenizer) -> processors.PostProcessor:
    special = [(token, tokenizer.token_to_id(token))]
    return processors.TemplateProcessing(single=f"{token} $A", special_tokens=special)


def byte_level(words: str | None, *special: str, whole_words: bool = False) -> Tokenizer:
    """Trained with no splitting, so that any mistake in splitting changes the ids."""
    unsplit = pre.ByteLevel(add_prefix_space=False, use_regex=False)
    alphabet = pre.ByteLevel.alphabet()
    trainer = trainers.BpeTrainer(vocab_size=900, initial_alphabet=alphabet, show_progress=False)
    tokenizer = trained(models.BPE(ignore_merges=whole_words), trainer, unsplit)
    tokenizer.pre_tokenizer = (
        pre.Sequence([pre.Split(Regex(words), "isolated"), unsplit])
        if words
        else pre.ByteLevel(add_prefix_space=False)
    )
    tokenizer.decoder = decoders.ByteLevel()
    tokenizer.add_special_tokens(list(special))
    return tokenizer


def sentencepiece_bpe(bos: str, *special: str | AddedToken) -> Tokenizer:
    """As the first conversions from SentencePiece wrote it."""
    reserved = ["<unk>", bos, *(f"<0x{byte:02X}>" for byte in range(256))]
    trainer = trainers.BpeTrainer(vocab_size=900, special_tokens=reserved, show_progress=False)
    model = models.BPE(unk_token="<unk>", fuse_unk=True, byte_fallback=True)
    tokenizer = Tokenizer(trained(model, trainer, pre.Metaspace(split=False)).model)
    tokenizer.normalizer = norm.Sequence([norm.Prepend("▁"), norm.Replace(" ", "▁")])
    tokenizer.decoder = decoders.Sequence([*unmarking(), decoders.Strip(" ", left=1)])
    tokenizer.add_special_tokens(["<unk>", bos, *special])
    tokenizer.post_processor = starting_with(bos, tokenizer)
    return tokenizer


def unmarking() -> list[decoders.Decoder]:
    return [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]


def charsmap(rules: dict[str, str]) -> bytes:
    """SentencePiece's double-array trie, here with a block of 256 units for each node."""
    keys = {key.encode(): value.encode() + b"\0" for key, value in rules.items()}
    nodes = sorted({key[:length] for key in keys for length in range(len(key) + 1)})
    blocks = {node: 256 * (index + 1) for index, node in enumerate(nodes)}
    units, replacements = [0] * 256 * (len(nodes) + 1), b""
    for node, block in blocks.items():
        place, label = (blocks[node[:-1]] ^ node[-1], node[-1]) if node else (0, 0)
        units[place] = (place ^ block) << 10 | (node in keys) << 8 | label
        if node in keys:
            units[block] = 1 << 31 | len(replacements)
            replacements += keys[node]
    return struct.pack(f"<I{len(units)}I", 4 * len(units), *units) + replacements


def unigram() -> Tokenizer:
    special = ["<s>", "<pad>", "</s>", "<unk>"]
    trainer = trainers.UnigramTrainer(
        vocab_size=300, special_tokens=special, unk_token="<unk>", show_progress=False
    )
    tokenizer = trained(models.Unigram(), trainer, pre.Metaspace())
    rules = {"ﬁ": "fi", "Ａ": "A", "e\u0301": "é", "\x1c": "", "\r": " ", "\u00a0": " ", "ि": "e"}
    tokenizer.normalizer = norm.Sequence(
        [norm.Precompiled(charsmap(rules)), norm.Replace(Regex(" {2,}"), " ")]
    )
    tokenizer.decoder = decoders.Metaspace()
    tokenizer.add_special_tokens([AddedToken("<mask>", lstrip=True, normalized=False)])
    tokenizer.post_processor = processors.RobertaProcessing(("</s>", 2), ("<s>", 0))
    return tokenizer


def word_piece() -> Tokenizer:
    special = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]"]
    trainer = trainers.WordPieceTrainer(vocab_size=300, special_tokens=special, show_progress=False)
    return trained(models.WordPiece(), trainer, pre.Whitespace())


def write(folder: Path, tokenizer: Tokenizer, model_type: str, **config: object) -> Path:
    folder.mkdir()
    tokenizer.save(str(folder / "tokenizer.json"))
    (folder / "config.json").write_text(json.dumps({"model_type": model_type}))
    (folder / "tokenizer_config.json").write_text(json.dumps(config))
    return folder


def write_byte_level(root: Path) -> None:
    plain = {"tokenizer_class": "PreTrainedTokenizerFast"}
    marks = ["<|begin_of_text|>", "<|start_header_id|>", "<|end_header_id|>", "<|eot_id|>"]
    llama3 = byte_level(LLAMA3_WORDS, *marks, whole_words=True)
    llama3.post_processor = processors.Sequence(
        [processors.ByteLevel(), starting_with(marks[0], llama3)]
    )
    write(root / "llama3", llama3, "llama", **plain, bos_token=marks[0], chat_template=LLAMA3)
    write(root / "misnamed", llama3, "llama", tokenizer_class="LlamaTokenizerFast")

    # The file has Llama 3's words and no NFC, and transformers puts Qwen's in their place.
    qwen = byte_level(LLAMA3_WORDS, "<|endoftext|>", "<|im_start|>", "<|im_end|>")
    qwen.add_tokens([AddedToken(text, normalized=False) for text in ("<think>", "</think>")])
    write(root / "qwen2", qwen, "qwen2", tokenizer_class="LlamaTokenizerFast")
    folder = write(
        root / "qwen3", qwen, "qwen3", tokenizer_class="Qwen2Tokenizer", chat_template="outdated"
    )
    (folder / "chat_template.jinja").write_text(QWEN3.replace("\n", "\r\n"))

    marks = ["<|start|>", "<|channel|>", "<|message|>", "<|end|>", "<|return|>"]
    folder = write(root / "gpt-oss", byte_level(O200K_WORDS, *marks), "gpt_oss", **plain)
    (folder / "chat_template.jinja").write_text(GPT_OSS)
    (folder / "additional_chat_templates").mkdir()
    (folder / "additional_chat_templates" / "tool_use.jinja").write_text(f"Tools{GPT_OSS}")

    gpt2 = byte_level(None, "<|endoftext|>")
    write(root / "gpt2", gpt2, "gpt2", add_bos_token=True)
    folder = write(root / "gpt2-vocab", gpt2, "gpt2", add_bos_token=True, add_prefix_space=True)
    (folder / "tokenizer.json").unlink()
    gpt2.model.save(str(folder))


def write_sentencepiece(root: Path) -> None:
    named = {"tokenizer_class": "LlamaTokenizer", "bos_token": "<s>", "eos_token": "</s>"}
    llama = sentencepiece_bpe("<s>", "</s>")
    write(root / "llama2", llama, "llama", **named, legacy=False, chat_template=MISTRAL)
    write(root / "llama2-legacy", llama, "llama", **named, legacy=True, add_eos_token=True)
    write(root / "llama2-no-space", llama, "llama", **named, add_prefix_space=False)

    mistral = sentencepiece_bpe("<s>", "</s>", "[INST]", "[/INST]")
    mistral.normalizer = None
    mistral.pre_tokenizer = pre.Metaspace(prepend_scheme="first", split=False)
    templates = [{"name": "tool_use", "template": MISTRAL}, {"name": "default", "template": PHI3}]
    write(root / "mistral", mistral, "mistral", **named, legacy=True, chat_template=MISTRAL)
    folder = write(root / "mixtral", mistral, "mixtral", chat_template=templates)
    tokens = {"bos_token": {"content": "<s>", "normalized": False}, "eos_token": "</s>"}
    (folder / "special_tokens_map.json").write_text(json.dumps(tokens))

    marks = ["</s>", "<|user|>", "<|assistant|>", "<|system|>", "<|end|>"]
    phi3 = sentencepiece_bpe("<s>", *(AddedToken(m, rstrip=True, normalized=False) for m in marks))
    phi3.add_tokens(["<normalized>"])
    write(root / "phi3", phi3, "phi3", **named, legacy=False, chat_template=PHI3)

    gemma = sentencepiece_bpe("<bos>", "<eos>", "<pad>", "<start_of_turn>", "<end_of_turn>")
    gemma.add_tokens([AddedToken(text, normalized=False) for text in ("\n\n", "▁▁", "<mask>")])
    gemma.normalizer = norm.Replace(" ", "▁")
    gemma.pre_tokenizer = pre.Split(" ", "merged_with_previous")
    gemma.decoder = decoders.Sequence(unmarking())
    write(root / "gemma", gemma, "gemma2", tokenizer_class="GemmaTokenizer", chat_template=GEMMA)
    write(root / "gemma-as-written", gemma, "gemma3_text", tokenizer_class="TokenizersBackend")


def write_others(root: Path) -> None:
    plain = {"tokenizer_class": "PreTrainedTokenizerFast"}
    write(root / "xlm-roberta", unigram(), "xlm-roberta")
    write(root / "unigram-as-written", unigram(), "bert", **plain)
    write(root / "bert-cased", word_piece(), "bert", do_lower_case=False)
    write(root / "word-piece-as-written", word_piece(), "bert", **plain)

    tokenizer = byte_level(None, "<|end|>")
    tokenizer.normalizer = norm.Sequence([norm.Strip(), norm.Lowercase(), norm.Replace("/", "$&")])
    tokenizer.add_tokens([AddedToken("THE", single_word=True), AddedToken("<l>", lstrip=True)])
    splits = {"digits": pre.Digits(individual_digits=True), "punctuation": pre.Punctuation()}
    for way in ("removed", "isolated", "merged_with_previous", "merged_with_next", "contiguous"):
        splits[way] = pre.Split(Regex(r"[\sl]"), way)
        splits[f"{way}-inverted"] = pre.Split(Regex(r"\w"), way, invert=True)
    for name, split in splits.items():
        unsplit = pre.ByteLevel(add_prefix_space=False, use_regex=False)
        tokenizer.pre_tokenizer = pre.Sequence([split, unsplit])
        write(root / f"split-{name}", tokenizer, "llama", **plain)


def chat_sample(tokenizer: AutoTokenizer, messages: list[dict], variables: dict) -> dict:
    # The tests may run on another day.
    variables = variables | {"date_string": "1 May 2020"}
    try:
        encoded = tokenizer.apply_chat_template(messages, add_generation_prompt=True, **variables)
        return {"messages": messages, "variables": variables, "ids": encoded["input_ids"]}
    except TemplateError as error:
        return {"messages": messages, "variables": variables, "refusal": str(error)}


def record(folder: Path, count: int = 300) -> None:
    tokenizer = AutoTokenizer.from_pretrained(folder)
    added = [token.content for token in tokenizer.added_tokens_decoder.values()][:10]
    samples = [
        {"text": text, "ids": ids, "decoded": tokenizer.decode(ids, skip_special_tokens=True)}
        for text in texts(FRAGMENTS + RARE + added, count)
        for ids in [tokenizer(text).input_ids]
    ]
    chats = [chat_sample(tokenizer, *chat) for chat in CHATS if tokenizer.chat_template]
    write_expected(folder, samples=samples, chats=chats)


if __name__ == "__main__":
    root = Path(sys.argv[1])
    write_byte_level(root)
    write_sentencepiece(root)
    write_others(root)
    folders = sorted(root.iterdir())
    for folder in folders:
        record(folder)
    write_expected(root, names=[folder.name for folder in folders])
