#!/usr/bin/env node
await (await import('../dist/cli/main.js')).main('run-demo');
