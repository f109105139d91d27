// VAMP's projection, for one problem. mmv_gpu/_core/soft_projection.py defines it.
#pragma once

#include "task.h"

namespace mmv {

template <class Scalar> struct Belief {
  const Scalar *anchor;
  const RealOf<Scalar> *anchor_error;
  const RealOf<Scalar> *slab;
  const RealOf<Scalar> *rate;
  const RealOf<Scalar> *error;
  const RealOf<Scalar> *progress;
};

template <class Scalar> struct NextBelief {
  Scalar *anchor;
  RealOf<Scalar> *anchor_error;
  RealOf<Scalar> *slab;
  RealOf<Scalar> *rate;
  RealOf<Scalar> *odds;
  RealOf<Scalar> *error;
  RealOf<Scalar> *progress;
};

template <class Scalar> struct SoftProjectionTask {
  Index batch;
  const Scalar *v;
  Belief<Scalar> now;
  NextBelief<Scalar> next;
  Index signals; // of all channels
  Index n;
  Index size;
  Flag nonnegative;
  Flag learns_rate;
  double measured_share;
  double damping;
};

template <class Scalar, class Stop> class SoftProjection {
  using Real = RealOf<Scalar>;

public:
  using Task = SoftProjectionTask<Scalar>;

  SHARED_CODE SoftProjection(const Task &task, Arena &arena, Stop &)
      : task_(task), n_(task.n), floor_(task.nonnegative ? 0 : Real(-1e30)) {
    active_ = arena.take<Real>(n_);
    errors_ = arena.take<Real>(task.signals);
  }

  SHARED_CODE void solve(Index problem) {
    const Real mean_error = weigh_rows(problem), share = Real(task_.measured_share);
    const Real count =
        total<Real>(n_, [active = active_](Index t) { return active[t]; }) + Real(1e-3);
    for (Index j = 0; j < task_.signals; ++j)
      project(problem * task_.signals + j, errors_[j], count);
    each(1, [&](Index) {
      const Real learnt = at_most(at_least(count / n_, Real(0.5) / n_), Real(0.95) * share);
      task_.next.rate[problem] = task_.learns_rate ? learnt : task_.now.rate[problem];
      task_.next.error[problem] = mean_error;
      task_.next.progress[problem] = (task_.now.progress[problem] + task_.now.error[problem]) / 2;
    });
  }

private:
  const Task &task_;
  const Index n_;
  const Real floor_;
  Real *active_, *errors_;

  SHARED_CODE static Scalar feasible(Scalar value, Real floor) {
    if constexpr (sizeof(Scalar) == sizeof(Real))
      return at_least(value, floor);
    else
      return value;
  }

  SHARED_CODE static Real chance_at(Real odds) {
    const Real x = -at_most(at_least(odds, Real(-30)), Real(30));
    // Lower odds would give subnormal numbers, which are slow.
    return odds < -30 ? 0 : 1 / (1 + (kIsCpu && sizeof(Real) == 4 ? rough_exp(x) : exp(x)));
  }

  // Finds each signal's error, the odds and the chance that each row is active. Returns the mean
  // error.
  SHARED_CODE Real weigh_rows(Index problem) {
    Real *active = active_, mean_error = 0, offset = 0;
    const Real floor = floor_, least = at_least(Real(1 - task_.measured_share), Real(0.1));
    clear(active, n_);
    for (Index j = 0, signal = problem * task_.signals; j < task_.signals; ++j, ++signal) {
      const Scalar *v = task_.v + signal * n_, *anchor = task_.now.anchor + signal * n_;
      const Real length =
          total<Real>(n_, [=](Index t) { return abs2(v[t] - anchor[t]); }) / n_ + Real(1e-16);
      const Real error = at_least(length - task_.now.anchor_error[signal], least * length);
      const Real slab = task_.now.slab[signal], weight = slab / ((slab + error) * error);
      each(n_, [=](Index t) { active[t] += weight * abs2(feasible(v[t], floor)); });
      each(1, [&](Index) { errors_[j] = error; });
      mean_error += error / task_.signals, offset += log1p(slab / error);
    }
    const Index size = task_.size, groups = n_ / size;
    const Real rate = task_.now.rate[problem], prior = log(rate / (1 - rate));
    Real *odds = task_.next.odds + problem * groups;
    const Real half = sizeof(Scalar) == sizeof(Real) ? Real(0.5) : 1;
    if (size == 1) { // as the next loop, but in a form that vectorises
      each(n_,
           [=](Index t) { active[t] = chance_at(odds[t] = (active[t] - offset) * half + prior); });
      return mean_error;
    }
    each(groups, [=](Index g) {
      Real evidence = 0;
      for (Index a = 0; a < size; ++a)
        evidence += active[g * size + a] - offset;
      const Real chance = chance_at(odds[g] = evidence * half + prior);
      for (Index a = 0; a < size; ++a)
        active[g * size + a] = chance;
    });
    return mean_error;
  }

  SHARED_CODE void project(Index signal, Real error, Real count) {
    const Scalar *v = task_.v + signal * n_, *anchor = task_.now.anchor + signal * n_;
    const Real *active = active_, floor = floor_, slab = task_.now.slab[signal];
    const auto held = [=](Index t) { return abs2(feasible(v[t], floor)) * active[t]; };
    const Real energy = total<Real>(n_, held), shrink = slab / (slab + error);
    const Real doubt = total<Real>(n_, [=](Index t) { return held(t) * (1 - active[t]); });
    const Real slope =
        at_most(at_least(shrink * (count + shrink / error * doubt) / n_, Real(1e-4)), Real(0.95));
    const Real kept = Real(1 - task_.damping), stretch = Real(task_.damping) / (1 - slope);
    each(n_, [=, next = task_.next.anchor + signal * n_](Index t) {
      const Scalar mean = feasible(v[t], floor) * (stretch * shrink * active[t]);
      store(next[t], mean - v[t] * (stretch * slope) + anchor[t] * kept);
    });
    each(1, [&](Index) {
      task_.next.anchor_error[signal] =
          error * slope * stretch + kept * task_.now.anchor_error[signal];
      task_.next.slab[signal] = at_least(energy / count - error, Real(0.05) * slab);
    });
  }
};

} // namespace mmv
