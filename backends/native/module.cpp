// The Python module. setup.py builds it once for each instruction set, under the name MODULE.
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <atomic>
#include <chrono>

#include "admm_split.h"
#include "band_product.h"
#include "column_gram.h"
#include "helpers.h"
#include "least_squares.h"
#include "nonnegative.h"
#include "pack.h"
#include "regression.h"
#include "restore.h"
#include "row_chances.h"
#include "soft_projection.h"
#include "sparse_product.h"
#include "stepwise.h"
#include "strongest_rows.h"
#include "thin_product.h"
#include "trial_fits.h"
#include "unit_columns.h"

namespace {

static_assert(sizeof(void *) == 8, "the fields of a task are eight bytes long");

using mmv::Index;
using Clock = std::chrono::steady_clock;

thread_local mmv::Helpers helpers;

// Ends the work of all threads. Only the caller's has a `pulse`, and looks for signals.
class Stop {
public:
  Stop(std::atomic<bool> &stopped, PyObject *pulse) : stopped_(stopped), pulse_(pulse) {}

  bool operator()() {
    if (pulse_ && ++calls_ % kCallsForAClock == 0 && Clock::now() > due_)
      ask_python();
    return stopped_.load(std::memory_order_relaxed);
  }

  void ask_python() {
    const PyGILState_STATE lock = PyGILState_Ensure();
    if (!PyErr_Occurred() && PyErr_CheckSignals() == 0)
      Py_XDECREF(PyObject_CallNoArgs(pulse_));
    if (PyErr_Occurred())
      stopped_ = true;
    PyGILState_Release(lock);
    due_ = Clock::now() + kInterval;
  }

private:
  static constexpr int kCallsForAClock = 8;
  static constexpr std::chrono::milliseconds kInterval{100};
  std::atomic<bool> &stopped_;
  PyObject *pulse_;
  unsigned calls_ = 0;
  Clock::time_point due_ = Clock::now() + kInterval;
};

struct Call {
  PyObject *fields;    // their description, from _fields.py
  PyObject *values;    // a dict
  int dtype;           // NumPy's letter for the Scalar
  int threads;         // to share the problems among
  PyObject *workspace; // bytes that are aligned to 64
  PyObject *allocate;  // gives so many such bytes, if those are too few
  PyObject *to_host;   // gives another library's array as NumPy's
  PyObject *pulse;     // is called now and then, and may raise to end the task
};

// The threads take problems in turn, each into its own part of the workspace. Returns the
// workspace that it used, or null if Python has raised.
template <class Worker> PyObject *solve_all(const Call &call) {
  typename Worker::Task task;
  mmv::Packer packer(call.to_host);
  if (!packer.fill(task, call.fields, call.values))
    return nullptr;
  const int threads = call.threads;
  std::atomic<Index> next{0};
  std::atomic<bool> stopped{false};
  Stop never(stopped, nullptr);
  mmv::Arena measure{nullptr, 0};
  Worker(task, measure, never);
  const Index bytes = threads * measure.used;
  PyObject *const memory = PyObject_Size(call.workspace) >= bytes
                               ? Py_NewRef(call.workspace)
                               : PyObject_CallFunction(call.allocate, "L", bytes);
  Py_buffer workspace;
  if (!memory || PyObject_GetBuffer(memory, &workspace, PyBUF_WRITABLE) < 0) {
    Py_XDECREF(memory);
    return nullptr;
  }

  // Neighbours' results share cache lines, so a thread takes several problems in a row.
  const Index turn = mmv::at_least<Index>(task.batch / (32 * threads), 1);
  const auto work = [&](int thread) {
    Stop stop(stopped, thread == 0 ? call.pulse : nullptr);
    mmv::Arena arena{static_cast<char *>(workspace.buf) + thread * measure.used, 0};
    Worker worker(task, arena, stop);
    for (Index first; (first = next.fetch_add(turn)) < task.batch;)
      for (Index at = first; at < mmv::at_most(first + turn, task.batch) && !stop(); ++at)
        worker.solve(at);
  };
  PyThreadState *const state = PyEval_SaveThread();
  helpers.share(work, threads - 1);
  PyEval_RestoreThread(state);
  PyBuffer_Release(&workspace);
  if (!PyErr_Occurred())
    return memory;
  Py_DECREF(memory);
  return nullptr;
}

template <template <class, class> class Worker> PyObject *run(PyObject *, PyObject *arguments) {
  Call call;
  if (!PyArg_ParseTuple(arguments, "O!O!CiOOOO", &PyDict_Type, &call.fields, &PyDict_Type,
                        &call.values, &call.dtype, &call.threads, &call.workspace, &call.allocate,
                        &call.to_host, &call.pulse))
    return nullptr;
  switch (call.dtype) {
  case 'f':
    return solve_all<Worker<float, Stop>>(call);
  case 'd':
    return solve_all<Worker<double, Stop>>(call);
  case 'F':
    return solve_all<Worker<mmv::Complex<float>, Stop>>(call);
  case 'D':
    return solve_all<Worker<mmv::Complex<double>, Stop>>(call);
  default:
    return PyErr_Format(PyExc_TypeError, "no task is compiled for the dtype %c", call.dtype);
  }
}

// A fit is always in double precision.
template <class Scalar, class Stop>
using LeastSquares =
    mmv::LeastSquares<mmv::InDouble<Scalar>, mmv::Regression<mmv::InDouble<Scalar>>, Stop>;

// Signs are of real numbers.
template <class Scalar, class Stop>
using NonnegativeFits = mmv::NonnegativeFits<mmv::RealOf<Scalar>, Stop>;
template <class Scalar, class Stop> using TrialFits = mmv::TrialFits<mmv::RealOf<Scalar>, Stop>;

// How many of the builds after the baseline, in the order of _native.py, this processor can run.
PyObject *wider_builds(PyObject *, PyObject *) {
#if defined(__GNUC__) && defined(__x86_64__)
  const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool has_avx512 = __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
                          __builtin_cpu_supports("avx512dq");
  return PyLong_FromLong(has_avx2 ? 1 + has_avx512 : 0);
#else
  return PyLong_FromLong(0);
#endif
}

PyMethodDef functions[] = {
    {"stepwise", run<mmv::Stepwise>, METH_VARARGS, nullptr},
    {"row_chances", run<mmv::RowChances>, METH_VARARGS, nullptr},
    {"soft_projection", run<mmv::SoftProjection>, METH_VARARGS, nullptr},
    {"least_squares", run<LeastSquares>, METH_VARARGS, nullptr},
    {"active_set", run<NonnegativeFits>, METH_VARARGS, nullptr},
    {"trial_fits", run<TrialFits>, METH_VARARGS, nullptr},
    {"restore_rows", run<mmv::Restore>, METH_VARARGS, nullptr},
    {"column_gram", run<mmv::ColumnGram>, METH_VARARGS, nullptr},
    {"band_product", run<mmv::BandProduct>, METH_VARARGS, nullptr},
    {"thin_product", run<mmv::ThinProduct>, METH_VARARGS, nullptr},
    {"unit_columns", run<mmv::UnitColumns>, METH_VARARGS, nullptr},
    {"strongest_rows", run<mmv::StrongestRows>, METH_VARARGS, nullptr},
    {"sparse_product", run<mmv::SparseProduct>, METH_VARARGS, nullptr},
    {"admm_split", run<mmv::AdmmSplit>, METH_VARARGS, nullptr},
    {"wider_builds", wider_builds, METH_NOARGS, nullptr},
    {nullptr, nullptr, 0, nullptr},
};

#define TEXT_OF(name) #name
#define NAME_OF(name) TEXT_OF(name)
#define JOINED(first, second) first##second
#define INIT_OF(name) JOINED(PyInit_, name)

PyModuleDef definition = {PyModuleDef_HEAD_INIT,
                          NAME_OF(MODULE),
                          nullptr,
                          0,
                          functions,
                          nullptr,
                          nullptr,
                          nullptr,
                          nullptr};

} // namespace

PyMODINIT_FUNC INIT_OF(MODULE)() { return PyModuleDef_Init(&definition); }
