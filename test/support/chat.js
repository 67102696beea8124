import { writeFileSync } from 'node:fs';
import { join } from 'node:path';

import { copyOf } from './references.js';

const TEMPLATE = `{% for message in messages %}{{ message.role }}: {{ message.content }}<|endoftext|>{% endfor %}{{ lead }}assistant:`;

/** The demo model with a chat template. It does not answer, but it does depend on every turn. */
export function chatModel(template = TEMPLATE) {
  const folder = copyOf('trained/demo');
  writeFileSync(join(folder, 'chat_template.jinja'), template);
  return folder;
}
