// Follows each load and store of a kernel that g++ built with -fsanitize=thread, in place of that
// sanitizer's own runtime. It counts the bytes of global memory, and finds races. For threads.cpp.
#pragma once

#include <link.h>
#include <stdint.h>

#include <memory>
#include <unordered_map>

namespace trace {

constexpr int NONE = -1, SEVERAL = -2;

// Who is running. An interval is a block's time between two barriers; no two share a number.
struct Moment {
  int block = NONE;
  unsigned interval = 0;
  short warp = 0, thread = 0;
  unsigned warp_barriers = 0; // that the thread has passed; a shuffle does not order memory
};

// The accesses of one kind to one byte, less those that a barrier has put before all later ones.
struct Accesses : Moment {
  bool race_with(const Moment &now, bool is_shared) const {
    if (block != now.block)
      return block != NONE && !is_shared; // each block has its own shared memory
    if (interval != now.interval)
      return false;
    return warp != now.warp || (warp_barriers == now.warp_barriers && thread != now.thread);
  }

  void add(const Moment &now, bool is_shared) {
    if (!race_with(now, is_shared))
      static_cast<Moment &>(*this) = now;
    else if (block != now.block)
      block = SEVERAL;
    else if (warp != now.warp)
      warp = SEVERAL;
    else
      thread = SEVERAL;
    interval = now.interval;
  }
};

enum Kind { READ, WRITE, ATOMIC, KINDS };
constexpr uintptr_t PAGE = 256;
struct Page {
  Accesses bytes[PAGE][KINDS];
};

struct Range {
  uintptr_t first = UINTPTR_MAX, end = 0;

  bool holds(uintptr_t address) const { return first <= address && address < end; }
};

struct Report { // mirrored in kernels.py
  unsigned long long global_bytes;
  bool has_race, is_race_in_shared;
  int racing_block, racing_thread;
};

inline Moment now;
inline Report report;
inline Range dynamic_shared, kernel_library, scheduler_library;
inline std::unordered_map<uintptr_t, Page> pages;

// The addresses of the loaded library that holds `inside`.
inline Range library_of(const void *inside) {
  Range found{uintptr_t(inside), 0};
  dl_iterate_phdr(
      [](dl_phdr_info *library, size_t, void *data) {
        Range range, &found = *static_cast<Range *>(data);
        for (int at = 0; at < library->dlpi_phnum; ++at)
          if (const auto &segment = library->dlpi_phdr[at]; segment.p_type == PT_LOAD) {
            range.first = std::min(range.first, library->dlpi_addr + segment.p_vaddr);
            range.end = library->dlpi_addr + segment.p_vaddr + segment.p_memsz;
          }
        if (!range.holds(found.first))
          return 0;
        found = range;
        return 1;
      },
      &found);
  return found;
}

inline void access(const void *start, size_t size, Kind kind) {
  const uintptr_t first = uintptr_t(start);
  // A kernel's own `__shared__` variables are its library's static ones.
  const bool is_shared = dynamic_shared.holds(first) || kernel_library.holds(first);
  if (!is_shared && scheduler_library.holds(first)) // a thread's stack, or threadIdx
    return;
  Page *page = nullptr;
  for (uintptr_t address = first; address < first + size; ++address) {
    if (!page || address % PAGE == 0)
      page = &pages[address / PAGE];
    Accesses *const earlier = page->bytes[address % PAGE];
    for (int other = 0; other < KINDS; ++other)
      if ((other != kind || kind == WRITE) && earlier[other].race_with(now, is_shared))
        report = {report.global_bytes, true, is_shared, now.block, now.thread};
    report.global_bytes += !is_shared && earlier[kind].interval != now.interval;
    earlier[kind].add(now, is_shared);
  }
}

} // namespace trace

#define HOOKS(size)                                                                                \
  void __tsan_read##size(void *at) { trace::access(at, size, trace::READ); }                       \
  void __tsan_write##size(void *at) { trace::access(at, size, trace::WRITE); }

extern "C" {
HOOKS(1)
HOOKS(2)
HOOKS(4)
HOOKS(8)
HOOKS(16)
void __tsan_read_range(void *at, size_t size) { trace::access(at, size, trace::READ); }
void __tsan_write_range(void *at, size_t size) { trace::access(at, size, trace::WRITE); }
void __tsan_init() {}
void stand_in_atomic(void *at, size_t size) { trace::access(at, size, trace::ATOMIC); }
}
