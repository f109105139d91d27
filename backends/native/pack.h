// Fills a task from a dict of its fields, and checks each against its description in _fields.py.
#pragma once

#include <Python.h>

#include <cstdint>
#include <cstring>
#include <vector>

#include "task.h"

namespace mmv {

// It holds the task's arrays, so it must outlast the task. A method that fails has raised.
class Packer {
public:
  // `to_host` gives another library's array as NumPy's.
  explicit Packer(PyObject *to_host) : to_host_(to_host) { words_.reserve(64); }
  Packer(const Packer &) = delete;
  ~Packer() {
    for (PyObject *array : copies_)
      Py_DECREF(array);
  }

  template <class Task> bool fill(Task &task, PyObject *fields, PyObject *values) {
    if (!add_struct(fields, values))
      return false;
    if (words_.size() * sizeof(Index) != sizeof task) {
      PyErr_SetString(PyExc_ImportError, "mmv-gpu's compiled code is stale; install it again");
      return false;
    }
    std::memcpy(&task, words_.data(), sizeof task);
    return true;
  }

private:
  enum Kind { kIndex, kFlag, kNumber, kInput, kOutput, kPerProblem, kSignals, kStruct };

  // A Field of _fields.py.
  struct Field {
    PyObject *tuple;

    Kind kind() const { return Kind(PyLong_AsLong(PyTuple_GetItem(tuple, 0))); }
    PyObject *requirement() const { return PyTuple_GetItem(tuple, 1); }
    char dtype_kind() const { return char(PyUnicode_ReadChar(PyTuple_GetItem(tuple, 2), 0)); }
    Index itemsize() const { return PyLong_AsLong(PyTuple_GetItem(tuple, 3)); }
    bool is_optional() const { return PyTuple_GetItem(tuple, 4) == Py_True; }
    PyObject *members() const { return PyTuple_GetItem(tuple, 5); }
  };

  struct Buffer : Py_buffer {
    bool is_open;

    explicit Buffer(PyObject *array)
        : is_open(PyObject_GetBuffer(array, this, PyBUF_RECORDS_RO) == 0) {}
    Buffer(const Buffer &) = delete;
    ~Buffer() {
      if (is_open)
        PyBuffer_Release(this);
    }
  };

  PyObject *const to_host_;
  std::vector<Index> words_;
  std::vector<PyObject *> copies_;

  bool add_struct(PyObject *fields, PyObject *values) {
    PyObject *name, *item;
    if (PyDict_Size(values) > PyDict_Size(fields))
      for (Py_ssize_t at = 0; PyDict_Next(values, &at, &name, &item);)
        if (!PyDict_GetItem(fields, name))
          return PyErr_Format(PyExc_TypeError, "the task has no field %R", name);
    for (Py_ssize_t at = 0; PyDict_Next(fields, &at, &name, &item);) {
      PyObject *const value = PyDict_GetItem(values, name);
      if (!value)
        return PyErr_Format(PyExc_TypeError, "the task's field %R is missing", name);
      if (!add(Field{item}, value))
        return false;
    }
    return true;
  }

  bool add(Field field, PyObject *value) {
    switch (field.kind()) {
    case kIndex:
      if (PyBool_Check(value) || !PyIndex_Check(value))
        return refuse(field);
      words_.push_back(PyLong_AsLongLong(value));
      return !PyErr_Occurred() || refuse(field);
    case kFlag:
      words_.push_back(value == Py_True);
      return PyBool_Check(value) || refuse(field);
    case kNumber:
      if (!PyFloat_Check(value))
        return refuse(field);
      add_bits(PyFloat_AsDouble(value));
      return true;
    case kStruct:
      return PyDict_Check(value) ? add_struct(field.members(), value) : refuse(field);
    default:
      return add_array(field, value);
    }
  }

  bool add_array(Field field, PyObject *value) {
    const Kind kind = field.kind();
    if (value == Py_None && field.is_optional()) {
      words_.insert(words_.end(), kind == kSignals ? 3 : kind == kPerProblem ? 2 : 1, 0);
      return true;
    }
    if (!PyObject_CheckBuffer(value)) {
      if (kind == kOutput || !PyObject_HasAttrString(value, "shape"))
        return refuse(field);
      value = keep(PyObject_CallFunctionObjArgs(to_host_, value, nullptr));
      if (!value)
        return false;
    }
    const Buffer array(value);
    if (!array.is_open || !suits(field, array))
      return refuse(field);
    const bool is_aligned = address(array) % at_most<Index>(array.itemsize, 8) == 0;
    const bool is_contiguous = PyBuffer_IsContiguous(&array, 'C');
    if (is_aligned && (is_contiguous || (kind == kSignals && has_signals_last(array)))) {
      add_address(kind, array, is_contiguous);
      return true;
    }
    if (kind == kOutput)
      return refuse(field);
    PyObject *const contiguous = keep(PyObject_CallMethod(value, "copy", nullptr));
    return contiguous && add_array(field, contiguous);
  }

  void add_address(Kind kind, const Buffer &array, bool is_contiguous) {
    words_.push_back(address(array));
    if (kind == kPerProblem)
      words_.push_back(array.shape[0] > 1 ? array.len / array.itemsize / array.shape[0] : 0);
    if (kind == kSignals) {
      words_.push_back(is_contiguous ? array.shape[3] : 1);
      words_.push_back(is_contiguous ? 1 : array.shape[2]);
    }
  }

  void add_bits(double number) {
    words_.push_back(0);
    std::memcpy(&words_.back(), &number, sizeof number);
  }

  PyObject *keep(PyObject *array) {
    if (array)
      copies_.push_back(array);
    return array;
  }

  static bool refuse(Field field) {
    PyErr_SetObject(PyExc_TypeError, field.requirement());
    return false;
  }

  static Index address(const Buffer &array) { return reinterpret_cast<std::intptr_t>(array.buf); }

  static bool suits(Field field, const Buffer &array) {
    const bool has_axes = field.kind() == kSignals ? array.ndim == 4 : array.ndim > 0;
    const bool may_be_used = field.kind() != kOutput || !array.readonly;
    return has_axes && may_be_used && array.itemsize == field.itemsize() &&
           dtype_kind(array.format) == field.dtype_kind();
  }

  // NumPy's letter for a format of the struct module. One in a foreign byte order has none.
  static char dtype_kind(const char *format) {
    const char letter = format[std::strspn(format, PY_LITTLE_ENDIAN ? "@=^<" : "@=^>")];
    if (letter == 'f' || letter == 'd')
      return 'f';
    if (letter == 'l' || letter == 'q')
      return 'i';
    if (letter == 'Z')
      return 'c';
    return letter == '?' ? 'b' : 0;
  }

  // Whether it would be contiguous with its last two axes exchanged, as a caller's Y is.
  static bool has_signals_last(const Buffer &array) {
    Index stride = array.itemsize;
    for (const int axis : {2, 3, 1, 0}) {
      if (array.shape[axis] > 1 && array.strides[axis] != stride)
        return false;
      stride *= array.shape[axis];
    }
    return true;
  }
};

} // namespace mmv
