// Runs a grid on one CPU thread. A block's threads are coroutines that take turns at barriers.
#include <string.h>

// Kernels count their arithmetic in these; see compiler.py.
register unsigned long long single_flops asm("r14");
register unsigned long long double_flops asm("r15");

struct dim3 {
  unsigned x, y, z;
};

struct Launch { // mirrored in kernels.py
  void (*entry)(void **);
  void **arguments;
  dim3 grid, block;
  unsigned shared_bytes;
  bool has_barriers, reversed, flushes_denormals;
  bool overran_shared;
  unsigned long long single_flops, double_flops;
};

constexpr int WARP = 32, MOST_THREADS = 1024, MOST_SHARED = 48 << 10, GUARD_BYTES = 256;
constexpr int STACK_BYTES = (32 << 10) + 64; // the odd size spreads the stacks over the cache
constexpr int SAVED_REGISTERS = 4;
constexpr char NAN_BYTE = -1;
constexpr unsigned FLUSH_DENORMALS = 0x8040;

enum State { READY, AT_WARP_BARRIER, AT_BLOCK_BARRIER, DONE };

struct Thread {
  void *stack;
  dim3 index;
  State state;
  unsigned long long offered; // to the others of its warp
};

static Launch *launch;
static Thread threads[MOST_THREADS];
static int thread_count, current;
static void *scheduler_stack;
alignas(64) static char stacks[MOST_THREADS][STACK_BYTES];

extern "C" {
dim3 threadIdx, blockIdx, blockDim, gridDim;
alignas(64) char stand_in_shared[MOST_SHARED + GUARD_BYTES];

// swapcontext would make a system call at every turn. The counting registers are left alone.
__attribute__((visibility("hidden"))) void switch_stack(void **save, void *resume);
asm(R"(
.text
switch_stack:
  push %rbp; push %rbx; push %r12; push %r13
  mov %rsp, (%rdi)
  mov %rsi, %rsp
  pop %r13; pop %r12; pop %rbx; pop %rbp
  pop %rcx
  jmp *%rcx
)");

static void pause_in(State state) {
  threads[current].state = state;
  switch_stack(&threads[current].stack, scheduler_stack);
}

void __syncthreads() { pause_in(AT_BLOCK_BARRIER); }
void __syncwarp(unsigned) { pause_in(AT_WARP_BARRIER); }
int stand_in_lane() { return current % WARP; }

unsigned long long stand_in_shuffle(unsigned long long value, int lane) {
  threads[current].offered = value;
  pause_in(AT_WARP_BARRIER);
  value = threads[current / WARP * WARP + lane].offered;
  pause_in(AT_WARP_BARRIER);
  return value;
}

unsigned __ballot_sync(unsigned mask, int predicate) {
  threads[current].offered = predicate != 0;
  pause_in(AT_WARP_BARRIER);
  unsigned votes = 0;
  for (int lane = 0, at = current / WARP * WARP; lane < WARP && at < thread_count; ++lane, ++at)
    if (threads[at].state != DONE)
      votes |= threads[at].offered << lane;
  pause_in(AT_WARP_BARRIER);
  return votes & mask;
}
}

// The position that has turn number `turn` of `count`.
static long in_order(long turn, long count) { return launch->reversed ? count - 1 - turn : turn; }

static dim3 unravel(long at, dim3 shape) {
  return {unsigned(at % shape.x), unsigned(at / shape.x % shape.y),
          unsigned(at / shape.x / shape.y)};
}

static void thread_main() {
  launch->entry(launch->arguments);
  pause_in(DONE);
}

// Runs a warp up to the block's next barrier, and says whether a thread is waiting there.
static bool run_warp(int first) {
  int count = thread_count - first < WARP ? thread_count - first : WARP;
  for (bool within_warp = true; within_warp;) {
    within_warp = false;
    for (int turn = 0; turn < count; ++turn) {
      Thread &thread = threads[current = first + in_order(turn, count)];
      if (thread.state == DONE || thread.state == AT_BLOCK_BARRIER)
        continue;
      threadIdx = thread.index;
      switch_stack(&scheduler_stack, thread.stack);
      within_warp |= thread.state == AT_WARP_BARRIER;
    }
  }
  bool waiting = false;
  for (int at = first; at < first + count; ++at)
    if (threads[at].state == AT_BLOCK_BARRIER)
      threads[at].state = READY, waiting = true;
  return waiting;
}

static void run_block_with_barriers() {
  for (int at = 0; at < thread_count; ++at) {
    void **start = (void **)(stacks[at] + STACK_BYTES) - 2; // aligned as after a call
    *start = (void *)thread_main;
    threads[at].stack = start - SAVED_REGISTERS;
    threads[at].state = READY;
  }
  int warps = (thread_count + WARP - 1) / WARP;
  for (bool waiting = true; waiting;) {
    waiting = false;
    for (int turn = 0; turn < warps; ++turn)
      waiting |= run_warp(in_order(turn, warps) * WARP);
  }
}

static void run_block() {
  if (launch->shared_bytes)
    memset(stand_in_shared, NAN_BYTE, launch->shared_bytes);
  if (launch->has_barriers)
    return run_block_with_barriers();
  for (int turn = 0; turn < thread_count; ++turn) {
    threadIdx = threads[in_order(turn, thread_count)].index;
    launch->entry(launch->arguments);
  }
}

extern "C" void stand_in_run(Launch *given) {
  launch = given;
  gridDim = launch->grid, blockDim = launch->block;
  thread_count = blockDim.x * blockDim.y * blockDim.z;
  for (int at = 0; at < thread_count; ++at)
    threads[at].index = unravel(at, blockDim);
  char *guard = stand_in_shared + launch->shared_bytes;
  memset(guard, NAN_BYTE, GUARD_BYTES);

  unsigned long long callers_r14 = single_flops, callers_r15 = double_flops;
  unsigned callers_mode = __builtin_ia32_stmxcsr();
  if (launch->flushes_denormals)
    __builtin_ia32_ldmxcsr(callers_mode | FLUSH_DENORMALS);
  single_flops = double_flops = 0;
  long blocks = long(gridDim.x) * gridDim.y * gridDim.z;
  for (long turn = 0; turn < blocks; ++turn) {
    blockIdx = unravel(in_order(turn, blocks), gridDim);
    run_block();
  }
  launch->single_flops = single_flops, launch->double_flops = double_flops;
  single_flops = callers_r14, double_flops = callers_r15;
  __builtin_ia32_ldmxcsr(callers_mode);

  for (int at = 0; at < GUARD_BYTES; ++at)
    launch->overran_shared |= guard[at] != NAN_BYTE;
}
