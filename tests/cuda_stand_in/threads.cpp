// Runs a grid on one CPU thread. A block's threads are coroutines that take turns at barriers.
#include <string.h>

#include "trace.h"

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
  bool has_barriers, reversed, flushes_denormals, is_traced;
  bool overran_shared;
  unsigned long long single_flops, double_flops, barriers;
  trace::Report report;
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
  unsigned warp_barriers, exchanges;
  unsigned long long offered[2]; // to the others of its warp, in this exchange and the last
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
void __syncwarp(unsigned) {
  ++threads[current].warp_barriers;
  pause_in(AT_WARP_BARRIER);
}
int stand_in_lane() { return current % WARP; }

// Returns which of the `offered` hold the warp's values. No thread is two exchanges ahead.
static int offer(unsigned long long value) {
  int which = threads[current].exchanges++ % 2;
  threads[current].offered[which] = value;
  pause_in(AT_WARP_BARRIER);
  return which;
}

unsigned long long stand_in_shuffle(unsigned long long value, int lane) {
  int which = offer(value);
  return threads[current / WARP * WARP + lane].offered[which];
}

unsigned __ballot_sync(unsigned mask, int predicate) {
  int which = offer(predicate != 0);
  unsigned votes = 0;
  for (int lane = 0, at = current / WARP * WARP; lane < WARP && at < thread_count; ++lane, ++at)
    if (threads[at].exchanges >= threads[current].exchanges)
      votes |= threads[at].offered[which] << lane;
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
      trace::now.warp = first / WARP;
      trace::now.thread = current;
      trace::now.warp_barriers = thread.warp_barriers;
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
    threads[at].warp_barriers = threads[at].exchanges = 0;
  }
  int warps = (thread_count + WARP - 1) / WARP;
  for (bool waiting = true; waiting;) {
    waiting = false;
    ++trace::now.interval;
    for (int turn = 0; turn < warps; ++turn)
      waiting |= run_warp(in_order(turn, warps) * WARP);
    launch->barriers += waiting;
  }
}

static void run_block() {
  if (launch->shared_bytes)
    memset(stand_in_shared, NAN_BYTE, launch->shared_bytes);
  if (launch->has_barriers || launch->is_traced)
    return run_block_with_barriers();
  for (int turn = 0; turn < thread_count; ++turn) {
    threadIdx = threads[in_order(turn, thread_count)].index;
    launch->entry(launch->arguments);
  }
}

static void begin_trace() {
  trace::now = {};
  trace::report = {};
  trace::dynamic_shared = {uintptr_t(stand_in_shared), uintptr_t(stand_in_shared) + MOST_SHARED};
  trace::kernel_library = trace::library_of((void *)launch->entry);
  trace::scheduler_library = trace::library_of(stacks);
}

extern "C" void stand_in_run(Launch *given) {
  launch = given;
  gridDim = launch->grid, blockDim = launch->block;
  thread_count = blockDim.x * blockDim.y * blockDim.z;
  for (int at = 0; at < thread_count; ++at)
    threads[at].index = unravel(at, blockDim);
  char *guard = stand_in_shared + launch->shared_bytes;
  memset(guard, NAN_BYTE, GUARD_BYTES);
  if (launch->is_traced)
    begin_trace();

  unsigned long long callers_r14 = single_flops, callers_r15 = double_flops;
  unsigned callers_mode = __builtin_ia32_stmxcsr();
  if (launch->flushes_denormals)
    __builtin_ia32_ldmxcsr(callers_mode | FLUSH_DENORMALS);
  single_flops = double_flops = 0;
  long blocks = long(gridDim.x) * gridDim.y * gridDim.z;
  for (long turn = 0; turn < blocks; ++turn) {
    trace::now.block = in_order(turn, blocks);
    blockIdx = unravel(trace::now.block, gridDim);
    run_block();
  }
  launch->single_flops = single_flops, launch->double_flops = double_flops;
  single_flops = callers_r14, double_flops = callers_r15;
  __builtin_ia32_ldmxcsr(callers_mode);
  if (launch->is_traced) {
    launch->report = trace::report;
    trace::pages.clear();
  }

  for (int at = 0; at < GUARD_BYTES; ++at)
    launch->overran_shared |= guard[at] != NAN_BYTE;
}
