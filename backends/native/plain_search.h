// The first stages of the default method for a whole problem, from the caller's Y to the solution:
// the exchange from no rows, and multistart. mmv_gpu/_methods/auto/search.py defines them.
#pragma once

#include "exchange.h"
#include "narrowing.h"
#include "samples.h"

namespace mmv {

// Every field is eight bytes long; _plain.py packs them in this order.
struct PlainSearchTask {
  Index batch; // of runs of problems, whose correlations are one product
  SurveyTask phi;
  char *survey; // its workspace; null if each problem has its own Φ
  Criterion criterion;
  ExchangeSettings exchange;
  const bool *stays; // of the first multistart
  Index starts;
  const bool *further_stays; // of the rounds that stand in for the later stages on a tiny Φ
  Index further_rounds, further_starts;
  const void *y;
  const Index *sparsity; // null if it is to be found
  const Index *numbers;  // of the problems to search; null for all. With them, a run is of one.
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
        signals_(task.exchange.signals), searched_(task.exchange.narrows ? m_ : signals_),
        is_own_(!task.survey), stop_(stop), surveyed_{task.survey, 0},
        survey_(task.phi, is_own_ ? arena : surveyed_, stop), phi_(survey_.findings()),
        fit_(phi_, signals_, task.exchange.widest, task.exchange.nonnegative, arena, stop),
        judge_(task.criterion, phi_, signals_, fit_, arena),
        exchange_(task.exchange, task.criterion, phi_, fit_, judge_, arena, stop),
        samples_(phi_, signals_, arena),
        y_{arena.take<Wide>(task.run * signals_ * padded<Wide>(m_)), padded<Wide>(m_)},
        narrow_y_{arena.take<Wide>(task.exchange.narrows * m_ * y_.stride), y_.stride},
        rounded_y_{arena.take<Scalar>(task.run * searched_ * m_), m_},
        correlations_{arena.take<Scalar>(task.run * searched_ * n_), n_},
        norms_(arena.take<double>(task.run)) {}

  void solve(Index run) {
    const Index count = at_most(task_.run, task_.problems - run * task_.run);
    const Index first = task_.numbers ? task_.numbers[run] : run * task_.run;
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
  const Index m_, n_, size_, signals_, searched_;
  const bool is_own_;
  Stop &stop_;
  Arena surveyed_;
  Survey<Scalar, Stop> survey_;
  const Surveyed &phi_;
  Fit<Wide, Stop> fit_;
  Judge<Wide, Stop> judge_;
  Exchange<Scalar, Stop> exchange_;
  Samples<Scalar> samples_;
  // Of the run, with a row for each signal.
  const Matrix<Wide> y_, narrow_y_;
  const Matrix<Scalar> rounded_y_, correlations_;
  double *const norms_; // of each Y; 0 unless ordinary
  Index iterations_ = 0;
  double doubt_ = 0;

  // Brings the caller's (m, signals) `given` to unit size, at `place` in the run.
  template <class Given> void enter(Given *given, Index place) {
    const double squares =
        total<double>(m_ * signals_, [=](Index t) { return abs2(rounded<Wide>(given[t])); });
    norms_[place] = is_ordinary(squares) ? std::sqrt(squares) : 0;
    Matrix<Wide> y = y_.from(place * signals_, 0);
    rescale(y, Matrix<Given>{given, signals_}.transposed(), signals_, m_, 1 / norms_[place]);
    for (Index j = 0; j < signals_; ++j)
      clear(y[j] + m_, y.stride - m_);
    if (task_.exchange.narrows)
      narrow(narrow_y_, y, signals_, m_), y = narrow_y_;
    rescale(rounded_y_.from(place * searched_, 0), y, searched_, m_, 1);
  }

  void correlate(Index first, Index count) {
    for (Index p = 0; p < count; ++p)
      with_type<Scalar>(task_.y, phi_.is_double,
                        [&](auto *all) { enter(all + (first + p) * m_ * signals_, p); });
    multiply(correlations_, rounded_y_, view<Scalar>(phi_.matrix, n_).conjugated(),
             count * searched_, m_, n_);
  }

  // The problem is at `place` in the run.
  Status search(Index problem, Index place) {
    fit_.regression.signals = y_.from(place * signals_, 0);
    judge_.most = task_.sparsity ? task_.sparsity[problem] : task_.criterion.room;
    iterations_ = 1;
    if (!exchange_.begin(correlations_[place * searched_]))
      return kUnsearched;
    if (!task_.sparsity && m_ > n_ && !has_plain_samples())
      return kUnsearched;
    doubt_ = judge_.doubt();
    const bool is_local = judge_.has_few_measurements() || !phi_.traits->is_incoherent;
    if (has_second_starts() && is_local && !multistart(kLocalMinimum, task_.stays, task_.starts))
      return kUnsearched;
    for (Index round = 0; is_tiny() && round < task_.further_rounds; ++round) {
      const bool *stays = task_.further_stays + round * task_.further_starts * (n_ / size_);
      if (!multistart(doubt_for_later_stages(), stays, task_.further_starts))
        return kUnsearched;
    }
    if (!is_finished())
      return kInDoubt;
    return is_within_rounding() ? kExact : kConverged;
  }

  // If the doubt is above the `least`. Returns false as the exchange does.
  bool multistart(double least, const bool *stays, Index starts) {
    if (doubt_ <= least)
      return true;
    const bool suffices = exchange_.multistart(stays, starts);
    doubt_ = suffices ? judge_.doubt() : HUGE_VAL, ++iterations_;
    return suffices;
  }

  double doubt_for_later_stages() const {
    const bool is_sure = has_second_starts() && judge_.has_few_measurements() && task_.sparsity;
    return is_sure ? kBeyondMultistart : kBeyondExchange;
  }

  bool is_tiny() const { return task_.further_rounds > 0 && !judge_.is_fine_grid(); }
  bool has_second_starts() const { return task_.starts > 0; }
  bool is_within_rounding() const { return fit_.misfit <= task_.precision * task_.precision; }

  bool has_plain_samples() const {
    if (is_within_rounding()) // with so many rows, it may have fitted noise within Φ's range
      return 2 * fit_.count * size_ <= n_;
    return samples_.are_plain(fit_.regression.signals, fit_.regression.residual, fit_.misfit);
  }

  // Whether no later stage would run, and no warning could be due.
  bool is_finished() {
    if (is_tiny() ? doubt_ == HUGE_VAL : doubt_ > doubt_for_later_stages())
      return false;
    if (doubt_ > 0 && has_second_starts() && size_ == 1 && judge_.is_fine_grid() && n_ > kFewGroups)
      return false;
    if (size_ > 1 && !is_within_rounding() && fit_.may_have_weak_direction())
      return false;
    if (judge_.is_exact())
      return true;
    if (task_.exchange.nonnegative && judge_.constraints_bind(doubt_))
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
