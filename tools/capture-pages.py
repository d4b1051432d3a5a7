#!/usr/bin/env python3
"""usage: capture-pages.py OUT_DIR
       capture-pages.py --text FILE

Makes test data that looks like what a kernel swaps out: the private, resident
memory of Node.js, Python, Redis and SQLite, after each has indexed this
machine's documentation. Writes node.pages, python.pages, redis.pages and
sqlite.pages (64 MiB each at most) and all.pages, which joins them. The format
is bare 4 KiB pages. With --text it writes only the text that they index.

Needs Linux, and the right to read the memory of one's own children. The
programs get an empty environment; even so, do not commit or publish the files.
"""

import array
import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

PAGE_BYTES = 4096
# Neighbouring pages resemble each other, so samples are long runs and not single pages.
RUN_PAGES = 512
MAX_RUNS = 32
CORPUS_BYTES = 12_000_000
CORPUS_FOLDERS = ("/usr/share", "/usr/lib", "/usr/include")
CORPUS_SUFFIXES = (".cmake", ".h", ".html", ".pm", ".pod", ".py", ".rst", ".txt", ".xml")
EPOCH_SECONDS = 1_700_000_000

NODE_WORK = """
const postings = new Map();
const records = require('node:fs').readFileSync('corpus', 'latin1').split('\\n').map((text, id) => ({
  id, words: text.toLowerCase().split(' '), weight: Math.log(id + 2), added: new Date(1.7e12 + id * 1013),
}));
for (const record of records) {
  for (const word of record.words) {
    if (!postings.has(word)) postings.set(word, []);
    postings.get(word).push(record);
  }
}
process.stdin.on('data', () => console.log(records.length, postings.size));
console.log('done');
"""

PYTHON_WORK = """
from collections import Counter
with open('corpus') as corpus:
    records = [dict(id=number, words=text.split(), weight=number / 7) for number, text in enumerate(corpus)]
frequencies = Counter()
for record in records:
    frequencies.update(record['words'])
print('done', flush=True)
input()
"""

SQLITE_WORK = f"""
CREATE TABLE corpus (text TEXT);
.mode tabs
.import corpus corpus
CREATE TABLE records AS
  SELECT rowid AS id, text, length(text) AS size, datetime({EPOCH_SECONDS} + rowid * 59, 'unixepoch') AS added
  FROM corpus;
CREATE INDEX records_by_age ON records (added);
CREATE VIRTUAL TABLE full_text USING fts5 (text);
INSERT INTO full_text SELECT text FROM corpus;
DROP TABLE corpus;
.print done
"""


def documentation_lines():
    for folder in CORPUS_FOLDERS:
        for path in sorted(Path(folder).rglob("*")):
            if path.suffix in CORPUS_SUFFIXES and os.access(path, os.R_OK) and path.is_file():
                yield from path.read_text("ascii", errors="ignore").splitlines()


def gather_corpus():
    """Each line once, since repeated licence headers would flatter every compressor."""
    seen, corpus, size_bytes = set(), [], 0
    for raw in documentation_lines():
        # SQLite's importer gives a meaning to quotes and tabs.
        line = " ".join(raw.replace('"', " ").split())
        if len(line) <= 20 or line in seen or not line.isprintable():
            continue
        seen.add(line)
        corpus.append(line)
        size_bytes += len(line)
        if size_bytes >= CORPUS_BYTES:
            break
    return corpus


def swappable_addresses(pid):
    """The address of each writable page that is in RAM and belongs to no file."""
    addresses = []
    with open(f"/proc/{pid}/maps") as maps, open(f"/proc/{pid}/pagemap", "rb") as pagemap:
        for extent, permissions, *_ in map(str.split, maps):
            if permissions[:2] != "rw":
                continue
            first, last = (int(address, 16) // PAGE_BYTES for address in extent.split("-"))
            entries = array.array("Q", os.pread(pagemap.fileno(), (last - first) * 8, first * 8))
            # An entry's top three bits are: present, swapped, file or shared.
            addresses += [page * PAGE_BYTES for page, entry in enumerate(entries, first) if entry >> 61 == 0b100]
    return addresses


def sample_memory(pid):
    addresses = swappable_addresses(pid)
    run_count = len(addresses) // RUN_PAGES
    sample_count = min(run_count, MAX_RUNS)
    starts = (sample * run_count // sample_count * RUN_PAGES for sample in range(sample_count))
    chosen = itertools.chain.from_iterable(addresses[start : start + RUN_PAGES] for start in starts)
    with open(f"/proc/{pid}/mem", "rb") as memory:
        return b"".join(os.pread(memory.fileno(), PAGE_BYTES, address) for address in chosen)


def locate(program):
    return shutil.which(program) or sys.exit(f"capture-pages.py: {program} is not installed")


@contextlib.contextmanager
def running(folder, program, *arguments):
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with subprocess.Popen([locate(program), *arguments], cwd=folder, env={}, **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def capture_when_done(folder, program, *arguments, commands=""):
    with running(folder, program, *arguments) as process:
        print(commands, end="", file=process.stdin, flush=True)
        if process.stdout.readline() != "done\n":
            sys.exit(f"capture-pages.py: {program} did not finish its work")
        return sample_memory(process.pid)


def redis_commands(corpus):
    for number, text in enumerate(corpus):
        yield "HSET", f"record:{number}", "text", text, "added", EPOCH_SECONDS + number * 59
        yield "ZADD", f"sizes:{number % 500}", len(text), f"record:{number}"


def encode_resp(command):
    return f"*{len(command)}\r\n" + "".join(f"${len(word)}\r\n{word}\r\n" for word in map(str, command))


def capture_redis(folder, corpus):
    with running(folder, "redis-server", "--port", "0", "--unixsocket", "redis.sock", "--save", "") as server:
        while not (folder / "redis.sock").exists():
            if server.poll() is not None:
                sys.exit(f"capture-pages.py: redis-server did not start\n{server.stdout.read()}")
            time.sleep(0.05)
        stream = "".join(map(encode_resp, redis_commands(corpus))).encode()
        client = [locate("redis-cli"), "-s", "redis.sock", "--pipe"]
        subprocess.run(client, cwd=folder, input=stream, stdout=subprocess.DEVNULL, check=True)
        return sample_memory(server.pid)


def captures(folder):
    corpus = gather_corpus()
    (folder / "corpus").write_text("\n".join(corpus))
    yield "node", capture_when_done(folder, "node", "-e", NODE_WORK)
    yield "python", capture_when_done(folder, sys.executable, "-c", PYTHON_WORK)
    yield "redis", capture_redis(folder, corpus)
    yield "sqlite", capture_when_done(folder, "sqlite3", "-batch", "-bail", commands=SQLITE_WORK)


def main(out_dir):
    out_dir.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, (out_dir / "all.pages").open("wb") as joined:
        for name, pages in captures(Path(scratch)):
            (out_dir / f"{name}.pages").write_bytes(pages)
            joined.write(pages)
            print(f"{name}.pages: {len(pages) // PAGE_BYTES} pages")


if __name__ == "__main__":
    if len(sys.argv) == 3 and sys.argv[1] == "--text":
        Path(sys.argv[2]).write_text("\n".join(gather_corpus()))
    elif len(sys.argv) == 2 and not sys.argv[1].startswith("-"):
        main(Path(sys.argv[1]))
    else:
        sys.exit(__doc__)
