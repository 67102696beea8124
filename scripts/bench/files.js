// Rex's side of the benchmark of files: files.js get URL COUNT, or files.js copy FROM TO.
// @ts-check
import { CloudFile, CloudFiles } from '#lib/files/cloudfiles/index.js';

const [task, first = '', second = ''] = process.argv.slice(2);

function* names() {
  for (let n = 0; n < Number(second); n++) yield String(n % 10_000);
}

const start = performance.now();
if (task === 'copy') await new CloudFile(first).transferTo(second);
else {
  for await (const { content } of new CloudFiles(first).getEach(names())) {
    if (content?.length !== 1000) throw new Error('A file did not come.');
  }
}
console.log(JSON.stringify({ working: (performance.now() - start) / 1000 }));
