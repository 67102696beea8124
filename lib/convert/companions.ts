// The files that travel with the weights.
import { Fields } from '../core/fields.js';
import { decodeJson } from '../core/json.js';
import { CONFIG_FILE, type ModelFiles, type StoredGraph } from '../formats/checkpoint.js';
import { ifPresent, MOST_JSON_BYTES } from '../formats/json-file.js';
import { GRAPH_FILE } from '../formats/manifest/manifest.js';
import { withoutMetadata } from '../graph/export/import-export.js';

const MODULES_FILE = 'modules.json';
const BESIDE_CONFIG = [
  'generation_config.json',
  'tokenizer.json',
  'tokenizer_config.json',
  'special_tokens_map.json',
  'added_tokens.json',
  'vocab.json',
  'merges.txt',
  'chat_template.jinja',
  'chat_template.json',
  'additional_chat_templates/tool_use.jinja',
  MODULES_FILE,
  'sentence_bert_config.json',
  'config_sentence_transformers.json',
];

export async function* companionsOf(
  files: ModelFiles,
  graph: StoredGraph | undefined,
  signal?: AbortSignal,
): AsyncGenerator<[name: string, bytes: Uint8Array]> {
  if (graph) {
    yield [
      GRAPH_FILE,
      Buffer.from(
        graph.kind === 'export' ? withoutMetadata(graph.program) : JSON.stringify(graph.layers),
      ),
    ];
  }
  const names = new Set([CONFIG_FILE, ...BESIDE_CONFIG]);
  for (const name of names) {
    const bytes = await ifPresent(files.readFile(name, MOST_JSON_BYTES, signal));
    if (!bytes && name === CONFIG_FILE) return;
    if (!bytes) continue;
    yield [name, bytes];
    if (name !== MODULES_FILE) continue;
    const source = files.describe(name);
    const listing = new Fields({ modules: decodeJson(bytes, source) }, source);
    for (const module of listing.objects('modules')) {
      if (module.string('path', '') !== '') names.add(`${module.string('path')}/${CONFIG_FILE}`);
    }
  }
}
