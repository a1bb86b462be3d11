// Uses a worker thread, the thread pool and a child process.
const { execSync } = require('node:child_process');
const { createHash } = require('node:crypto');
const { Worker, isMainThread, parentPort } = require('node:worker_threads');
const { gzip } = require('node:zlib');

if (isMainThread) {
  new Worker(__filename).on('message', (digest) => console.log(digest, `${execSync('echo child')}`));
} else {
  const squares = Array.from({ length: 50000 }, (_, n) => n * n);
  gzip(JSON.stringify(squares), (error, packed) => {
    if (error) throw error;
    parentPort.postMessage(createHash('sha256').update(packed).digest('hex'));
  });
}
