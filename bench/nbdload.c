/* The benchmarks' client. libnbd does the protocol, and every byte that is read is compared with the pages file.
 *
 *   nbdload URI PAGES_FILE MODE BLOCK_BYTES DEPTH SECONDS COPIES
 *
 * The export is taken to hold COPIES of the file, end to end, and every mode but the trims keeps it so.
 *
 *   fill, check          write or read each block once, in order
 *   write, read          the same, round and round for SECONDS or until SIGTERM
 *   randwrite, randread  random blocks, likewise
 *   trim, thin           trim each block once, or a random nine in ten of them
 *
 * Prints "ready" once connected, and then: requests, seconds, and the median and 99th percentile in microseconds.
 */
#include <errno.h>
#include <fcntl.h>
#include <libnbd.h>
#include <signal.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <time.h>
#include <unistd.h>

enum { MAX_REQUESTS = 1 << 24, MAX_DEPTH = 256, PATIENCE_MS = 120000 };
enum command { READ, WRITE, TRIM };

static const struct mode {
  const char *name;
  enum command command;
  bool once, random;
} modes[] = {
    {"fill", WRITE, true, false},      {"check", READ, true, false},    {"write", WRITE, false, false},
    {"read", READ, false, false},      {"randwrite", WRITE, false, true}, {"randread", READ, false, true},
    {"trim", TRIM, true, false},       {"thin", TRIM, true, true},
}, *mode;

static struct request {
  char *buffer;
  const char *expected;
  double sent_at;
  bool in_flight;
} requests[MAX_DEPTH];

static size_t block_bytes, answered;
static float *microseconds;
static volatile sig_atomic_t stopped;

static void die(const char *reason) {
  fprintf(stderr, "nbdload: %s\n", reason);
  exit(1);
}

static void stop(int signal_number) { stopped = signal_number; }

static double seconds_now(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec + now.tv_nsec * 1e-9;
}

static int compare_floats(const void *left, const void *right) {
  float difference = *(const float *)left - *(const float *)right;
  return (difference > 0) - (difference < 0);
}

static int on_reply(void *context, int *error) {
  struct request *request = context;
  microseconds[answered++] = (seconds_now() - request->sent_at) * 1e6;
  if (*error) die(strerror(*error));
  if (mode->command == READ && memcmp(request->buffer, request->expected, block_bytes)) die("a read gave other bytes");
  request->in_flight = false;
  return 1;
}

static void send_request(struct nbd_handle *nbd, struct request *request, uint64_t offset, const char *data) {
  nbd_completion_callback done = {.callback = on_reply, .user_data = request};
  request->expected = data;
  request->in_flight = true;
  request->sent_at = seconds_now();
  int64_t cookie = mode->command == READ    ? nbd_aio_pread(nbd, request->buffer, block_bytes, offset, done, 0)
                   : mode->command == WRITE ? nbd_aio_pwrite(nbd, data, block_bytes, offset, done, 0)
                                            : nbd_aio_trim(nbd, block_bytes, offset, done, 0);
  if (cookie < 0) die(nbd_get_error());
}

int main(int argc, char **argv) {
  if (argc != 8) die("usage: nbdload URI PAGES_FILE MODE BLOCK_BYTES DEPTH SECONDS COPIES");
  for (size_t index = 0; index < sizeof modes / sizeof *modes; index++)
    if (!strcmp(argv[3], modes[index].name)) mode = &modes[index];
  int depth = atoi(argv[5]), file = open(argv[2], O_RDONLY);
  if (!mode || depth < 1 || depth > MAX_DEPTH || file < 0) die("bad mode, depth or file");
  block_bytes = atol(argv[4]);
  size_t file_bytes = lseek(file, 0, SEEK_END), block_count = file_bytes * atol(argv[7]) / block_bytes;
  if (block_count == 0 || (mode->command != TRIM && file_bytes % block_bytes)) die("the file is not whole blocks");
  const char *pages = mmap(NULL, file_bytes, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file, 0);
  microseconds = malloc(MAX_REQUESTS * sizeof *microseconds);
  for (int index = 0; index < depth && mode->command == READ; index++) requests[index].buffer = malloc(block_bytes);

  struct nbd_handle *nbd = nbd_create();
  if (nbd_connect_uri(nbd, argv[1]) < 0) die(nbd_get_error());
  signal(SIGTERM, stop);
  srandom(getpid());
  puts("ready");
  fflush(stdout);

  double start = seconds_now(), deadline = start + atof(argv[6]);
  size_t sent = 0, position = 0;
  for (bool more = true; more || answered < sent;) {
    for (int index = 0; index < depth && more; index++) {
      if (requests[index].in_flight) continue;
      while (mode->once && mode->random && random() % 10 == 0) position++;
      more = sent < MAX_REQUESTS && (mode->once ? position < block_count : !stopped && seconds_now() < deadline);
      if (!more) break;
      uint64_t offset = (mode->random && !mode->once ? (size_t)random() : position++) % block_count * block_bytes;
      send_request(nbd, &requests[index], offset, pages + offset % file_bytes);
      sent++;
    }
    if (answered == sent) continue;
    int outcome = nbd_poll(nbd, PATIENCE_MS);
    if (outcome == 0 || (outcome < 0 && nbd_get_errno() != EINTR)) die(outcome ? nbd_get_error() : "no reply");
  }
  double elapsed = seconds_now() - start;
  nbd_shutdown(nbd, 0);
  qsort(microseconds, answered, sizeof *microseconds, compare_floats);
  printf("%zu %f %.1f %.1f\n", answered, elapsed, microseconds[answered / 2], microseconds[answered * 99 / 100]);
}
