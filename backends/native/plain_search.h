// The first stages of the default method for a whole problem, from the caller's Y to the solution:
// the exchange from no rows, and multistart. mmv_gpu/_methods/auto/search.py defines them.
#pragma once

#include "exchange.h"
#include "samples.h"

namespace mmv {

// Every field is eight bytes long; _plain.py packs them in this order.
struct PlainSearchTask {
  Index batch; // of runs of problems, whose correlations are one product
  SurveyTask phi;
  char *survey; // its workspace; null if each problem has its own Φ
  Criterion criterion;
  ExchangeSettings exchange;
  const void *y;
  const Index *sparsity; // null if it is to be found
  Index problems, run;
  double precision;
  void *solution; // zero, and the support the rows so far, unless the problem is finished
  bool *support;
  double *residual, *gain;
  Index *iterations, *status;
};

// As in mmv_gpu/_methods/auto/plain.py.
enum Status : Index { kUnsearched = -2, kInDoubt = -1, kExact = 0, kConverged = 1 };

// `Scalar` is what the exchange runs in.
template <class Scalar, class Stop> class PlainSearch {
  using Wide = InDouble<Scalar>;

public:
  using Task = PlainSearchTask;

  PlainSearch(const Task &task, Arena &arena, Stop &stop)
      : task_(task), m_(task.phi.m), n_(task.phi.n), size_(task.phi.size),
        signals_(task.exchange.signals), is_own_(!task.survey), stop_(stop),
        surveyed_{task.survey, 0}, survey_(task.phi, is_own_ ? arena : surveyed_, stop),
        phi_(survey_.findings()),
        fit_(phi_, signals_, task.exchange.widest, task.exchange.nonnegative, arena, stop),
        judge_(task.criterion, phi_, signals_, fit_, arena),
        exchange_(task.exchange, task.criterion, phi_, fit_, judge_, arena, stop),
        samples_(phi_, signals_, arena),
        unit_y_{arena.take<Scalar>(m_ * task.run * signals_), task.run * signals_},
        correlations_{arena.take<Scalar>(task.run * signals_ * n_), n_},
        norms_(arena.take<double>(task.run)) {}

  void solve(Index run) {
    const Index first = run * task_.run, count = at_most(task_.run, task_.problems - first);
    if (is_own_)
      survey_.solve(first), fit_.matrix = first, exchange_.forget_matrix();
    const bool is_usable =
        phi_.traits->is_sound && (std::is_same_v<Scalar, Wide> || phi_.traits->suits_single);
    if (is_usable)
      correlate(first, count);
    for (Index p = 0; p < count && !stop_(); ++p) {
      const Status status = is_usable && norms_[p] > 0 ? search(first + p, p) : kUnsearched;
      with_type<Scalar>(task_.solution, phi_.is_double,
                        [&](auto *all) { report(all, first + p, p, status); });
    }
  }

private:
  const Task &task_;
  const Index m_, n_, size_, signals_;
  const bool is_own_;
  Stop &stop_;
  Arena surveyed_;
  Survey<Scalar, Stop> survey_;
  const Surveyed &phi_;
  Fit<Wide, Stop> fit_;
  Judge<Wide, Stop> judge_;
  Exchange<Scalar, Stop> exchange_;
  Samples<Scalar> samples_;
  const Matrix<Scalar> unit_y_, correlations_; // of the run
  double *const norms_;                        // of each Y in it; 0 unless ordinary
  Index iterations_ = 0;

  template <class Body> void with_y(Index problem, Body body) const {
    with_type<Scalar>(task_.y, phi_.is_double, [&](auto *all) {
      body(view<std::decay_t<decltype(*all)>>(all, signals_).from(problem * m_, 0));
    });
  }

  void correlate(Index first, Index count) {
    for (Index p = 0; p < count; ++p)
      with_y(first + p, [&](auto y) {
        const double squares =
            total<double>(m_ * signals_, [=](Index t) { return abs2(rounded<Wide>(y.at[t])); });
        norms_[p] = is_ordinary(squares) ? std::sqrt(squares) : 0;
        rescale(unit_y_.from(0, p * signals_), y, m_, signals_, 1 / norms_[p]);
      });
    multiply(correlations_, unit_y_.transposed(), view<Scalar>(phi_.matrix, n_).conjugated(),
             count * signals_, m_, n_);
  }

  // The problem is at `place` in the run.
  Status search(Index problem, Index place) {
    with_y(problem, [&](auto y) { rescale(fit_.y, y, m_, signals_, 1 / norms_[place]); });
    judge_.most = task_.sparsity ? task_.sparsity[problem] : task_.criterion.room;
    iterations_ = 1;
    if (!exchange_.begin(correlations_[place * signals_]))
      return kUnsearched;
    if (!task_.sparsity && m_ > n_ && !has_plain_samples())
      return kUnsearched;
    double doubt = judge_.doubt();
    const bool is_local = judge_.has_few_measurements() || !phi_.traits->is_incoherent;
    if (has_second_starts() && is_local && doubt > kLocalMinimum) {
      if (!exchange_.multistart())
        return kUnsearched;
      doubt = judge_.doubt(), ++iterations_;
    }
    if (!is_finished(doubt))
      return kInDoubt;
    return is_within_rounding() ? kExact : kConverged;
  }

  bool has_second_starts() const { return task_.exchange.starts > 0; }
  bool is_within_rounding() const { return fit_.misfit <= task_.precision * task_.precision; }

  bool has_plain_samples() const {
    if (is_within_rounding()) // with so many rows, it may have fitted noise within Φ's range
      return 2 * fit_.count * size_ <= n_;
    return samples_.are_plain(fit_.y, fit_.regression.residual, fit_.misfit);
  }

  // Whether no later stage would run, and no warning could be due.
  bool is_finished(double doubt) {
    const bool is_sure = has_second_starts() && judge_.has_few_measurements() && task_.sparsity;
    if (doubt > (is_sure ? kBeyondMultistart : kBeyondExchange))
      return false;
    if (doubt > 0 && has_second_starts() && size_ == 1 && judge_.is_fine_grid() && n_ > kFewGroups)
      return false;
    if (size_ > 1 && !is_within_rounding() && fit_.may_have_weak_direction())
      return false;
    if (judge_.is_exact())
      return true;
    if (task_.exchange.nonnegative && judge_.constraints_bind(doubt))
      return false;
    return task_.sparsity || signals_ == 1 || !judge_.is_coloured();
  }

  template <class Given> void report(Given *all, Index problem, Index place, Status status) const {
    const Matrix<Given> solution{all + problem * n_ * signals_, signals_};
    bool *const support = task_.support + problem * n_;
    std::memset(solution.at, 0, n_ * signals_ * sizeof(Given));
    std::memset(support, 0, n_);
    task_.status[problem] = status;
    if (status == kUnsearched)
      return;
    fit_.each_slot([&](Index slot) {
      for (Index a = 0, row = fit_.groups[slot] * size_; a < size_; ++a, ++row) {
        support[row] = true;
        const double factor = phi_.scale[row] * norms_[place];
        each(status == kInDoubt ? 0 : signals_,
             [=, to = solution[row], from = fit_.regression.coefficients[slot * size_ + a]](
                 Index j) { store(to[j], rounded<Given>(from[j] * factor)); });
      }
    });
    task_.residual[problem] = fit_.count > 0 ? std::sqrt(fit_.misfit) : 1;
    task_.gain[problem] = fit_.gain, task_.iterations[problem] = iterations_;
  }
};

} // namespace mmv
