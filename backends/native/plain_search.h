// The first stages of the default method for a whole problem, from the caller's Y to the solution:
// the exchange from no rows, and multistart. mmv_gpu/_methods/auto/search.py defines them.
#pragma once

#include "doubt.h"
#include "samples.h"
#include "stepwise.h"

namespace mmv {

// Every field is eight bytes long; _plain.py packs them in this order.
struct PlainSearchTask {
  Index batch; // of runs of problems, whose correlations are one product
  SurveyTask phi;
  char *survey; // its workspace; null if each problem has its own Φ
  Criterion criterion;
  const void *gram, *y;
  const Index *sparsity; // null if it is to be found
  const bool *stays;     // (starts, groups): which of the best rows each start keeps
  Index problems, run, signals, nonnegative, widest, starts;
  double least_distance, resolution, least_gain, precision;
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
      : task_(task), m_(task.phi.m), n_(task.phi.n), size_(task.phi.size), signals_(task.signals),
        is_own_(!task.survey), stop_(stop), surveyed_{task.survey, 0},
        survey_(task.phi, is_own_ ? arena : surveyed_, stop), phi_(survey_.findings()),
        pass_(first_pass(arena)), stepwise_(pass_, arena, stop),
        fit_(phi_, signals_, task.widest, task.nonnegative, arena, stop),
        judge_(task.criterion, phi_, signals_, fit_, arena), samples_(phi_, signals_, arena) {
    unit_y_ = {arena.take<Scalar>(m_ * task.run * signals_), task.run * signals_};
    correlations_ = {arena.take<Scalar>(task.run * signals_ * n_), n_};
    norms_ = arena.take<double>(task.run);
    residual_ = {arena.take<Scalar>(m_ * signals_), signals_};
    later_correlations_ = {arena.take<Scalar>(signals_ * n_), n_};
    coefficients_ = arena.take<Scalar>(signals_ * task.widest * size_);
    for (Index **groups : {&start_, &pass_.groups, &winner_, &before_, &before_multistart_})
      *groups = arena.take<Index>(task.widest + 1);
    pass_.start = start_;
  }

  void solve(Index run) {
    const Index first = run * task_.run, count = at_most(task_.run, task_.problems - first);
    if (is_own_)
      survey_.solve(first), stepwise_.tableau().forget_matrix();
    const bool is_usable =
        phi_.traits->is_sound && (std::is_same_v<Scalar, Wide> || phi_.traits->suits_single);
    if (is_usable) {
      for (Index p = 0; p < count; ++p)
        with_type<Scalar>(task_.y, phi_.is_double, [&](auto *y) { enter(y, first + p, p); });
      multiply(correlations_, unit_y_.transposed(), matrix().conjugated(), count * signals_, m_,
               n_);
    }
    for (Index p = 0; p < count && !stop_(); ++p) {
      problem_ = first + p, place_ = p;
      const Status status = is_usable && norms_[p] > 0 ? search() : kUnsearched;
      with_type<Scalar>(task_.solution, phi_.is_double, [&](auto *all) { report(all, status); });
    }
  }

private:
  // What a fit was, so that it can be made again.
  struct Kept {
    const Index *groups;
    Index width;
    double cost, gain;
  };

  const Task &task_;
  const Index m_, n_, size_, signals_;
  const bool is_own_;
  Stop &stop_;
  Arena surveyed_;
  Survey<Scalar, Stop> survey_;
  const Surveyed &phi_;
  struct {
    Index kind = 0, lookahead = 0;
    double one = 1, noise = 0, enough = 0, misfit = 0, gain = 0;
  } values_; // that `pass_`, a batch of one, points to
  Index most_ = 0;
  StepwiseTask pass_;
  Stepwise<Scalar, Stop> stepwise_;
  Fit<Wide, Stop> fit_;
  Judge<Wide, Stop> judge_;
  Samples<Scalar> samples_;
  Matrix<Scalar> unit_y_, correlations_, residual_, later_correlations_;
  Scalar *coefficients_;
  double *norms_; // of each Y in the run; 0 unless ordinary
  Index *start_, *winner_, *before_, *before_multistart_;
  Index problem_ = 0, place_ = 0, iterations_ = 0;

  StepwiseTask first_pass(Arena &arena) {
    // Multistart looks ahead by up to twice the usual count.
    const Index most = task_.widest, usual = task_.sparsity ? most : (most + 3) / 4;
    const Index capacity = most + 2 + at_most(2 * usual + 4, task_.criterion.room);
    StepwiseTask pass{};
    pass.columns = {phi_.matrix,
                    task_.gram,
                    phi_.blocks,
                    0,
                    1,
                    m_,
                    n_,
                    size_,
                    signals_,
                    at_most(capacity, n_ / size_ + 1),
                    task_.nonnegative,
                    phi_.ridge,
                    task_.least_distance};
    double *const free = arena.take<double>(most + 1);
    if (free)
      clear(free, most + 1);
    pass.prices = task_.sparsity ? free : task_.criterion.prices;
    pass.most = &most_, pass.kind = &values_.kind, pass.lookahead = &values_.lookahead;
    pass.factor = pass.start_misfit = &values_.one, pass.noise = &values_.noise;
    pass.enough = &values_.enough, pass.misfit = &values_.misfit, pass.gain = &values_.gain;
    pass.rounds = 4, pass.swaps = 50 + 4 * most, pass.least_gain = task_.least_gain;
    return pass;
  }

  Matrix<Scalar> matrix() const { return view<Scalar>(phi_.matrix, n_); }
  Index usual_count() const { return task_.sparsity ? most_ : (most_ + 3) / 4; }

  // out (m, signals) = `factor` times in.
  template <class Out, class In> void scale(Matrix<Out> out, Matrix<In> in, double factor) const {
    const auto scaled = [=](Index i, Index j) {
      store(out[i][j], rounded<Out>(rounded<Wide>(in[i][j]) * factor));
    };
    if (signals_ < 4)
      for (Index j = 0; j < signals_; ++j)
        for (Index i = 0; i < m_; ++i)
          scaled(i, j);
    else
      for (Index i = 0; i < m_; ++i)
        each(signals_, [=](Index j) { scaled(i, j); });
  }

  template <class Given> void enter(Given *all, Index problem, Index place) {
    const Matrix<Given> y{all + problem * m_ * signals_, signals_};
    const double squares =
        total<double>(m_ * signals_, [=](Index t) { return abs2(rounded<Wide>(y.at[t])); });
    norms_[place] = is_ordinary(squares) ? std::sqrt(squares) : 0;
    scale(unit_y_.from(0, place * signals_), y, 1 / norms_[place]);
  }

  Status search() {
    with_type<Scalar>(task_.y, phi_.is_double, [&](auto *all) {
      clear(fit_.y.at, m_ * fit_.y.stride);
      scale(fit_.y, Matrix<std::decay_t<decltype(*all)>>{all + problem_ * m_ * signals_, signals_},
            1 / norms_[place_]);
    });
    judge_.most = most_ = task_.sparsity ? task_.sparsity[problem_] : task_.criterion.room;
    fit_.width = fit_.count = 0, fit_.misfit = 1, iterations_ = 1;
    if (!exchange())
      return kUnsearched;
    if (!task_.sparsity && m_ > n_ && !has_plain_samples())
      return kUnsearched;
    double doubt = judge_.doubt();
    const bool is_local = judge_.has_few_measurements() || !phi_.traits->is_incoherent;
    if (task_.starts > 0 && is_local && doubt > kLocalMinimum) {
      if (!multistart())
        return kUnsearched;
      doubt = judge_.doubt(), ++iterations_;
    }
    if (!is_finished(doubt))
      return kInDoubt;
    return fit_.misfit <= task_.precision * task_.precision ? kExact : kConverged;
  }

  bool has_plain_samples() const {
    if (judge_.is_exact()) // with so many rows, it may have fitted noise within Φ's range
      return 2 * fit_.count * size_ <= n_;
    return samples_.are_plain(fit_.y, fit_.regression.residual, fit_.misfit);
  }

  // Whether no later stage would run, and no warning could be due.
  bool is_finished(double doubt) {
    const bool had_multistart = task_.starts > 0 && judge_.has_few_measurements();
    if (doubt > (had_multistart && task_.sparsity ? kBeyondMultistart : kBeyondExchange))
      return false;
    if (doubt > 0 && task_.starts > 0 && size_ == 1 && judge_.is_fine_grid() && n_ > kFewGroups)
      return false;
    if (size_ > 1 && fit_.misfit > task_.precision * task_.precision &&
        fit_.may_have_weak_direction())
      return false;
    return judge_.is_exact() || !((task_.nonnegative && judge_.constraints_bind(doubt)) ||
                                  (!task_.sparsity && signals_ > 1 && judge_.is_coloured()));
  }

  // One pass from `start_`, in units of `unit`, into `pass_.groups`. Returns its misfit.
  double select(const Scalar *correlations, const Scalar *coefficients, Index width,
                Index lookahead, double unit) {
    pass_.correlations = correlations, pass_.coefficients = coefficients;
    pass_.start_width = width, pass_.width = most_;
    values_.lookahead =
        at_most(lookahead, at_least<Index>(task_.criterion.room - usual_count(), 0));
    values_.enough = at_least(task_.criterion.enough / unit, task_.resolution);
    stepwise_.solve(0);
    return values_.misfit * unit;
  }

  double select_from_the_fit() {
    const Index usual = usual_count();
    const Index counting = fit_.count > 0 ? 4 : std::clamp<Index>(usual / 4, 4, 8);
    const Index lookahead = at_least<Index>(usual / 16, task_.sparsity ? 2 : counting);
    if (fit_.count == 0)
      return select(correlations_[place_ * signals_], nullptr, 0, lookahead, 1);
    const double factor = 1 / std::sqrt(unit());
    const Index rows = fit_.width * size_;
    scale(residual_, fit_.regression.residual, factor);
    multiply(later_correlations_, residual_.transposed(), matrix().conjugated(), signals_, m_, n_);
    for (Index r = 0; r < rows; ++r)
      for (Index j = 0; j < signals_; ++j)
        coefficients_[j * rows + r] = rounded<Scalar>(fit_.regression.coefficients[r][j] * factor);
    copy(start_, fit_.groups, fit_.width);
    return select(later_correlations_.at, coefficients_, fit_.width, lookahead, unit());
  }

  double unit() const { return at_least(fit_.misfit, task_.criterion.enough); }

  // Improves the fit. Returns false where the precision does not suffice for that.
  bool exchange() {
    for (int passes = 0; passes < 24; ++passes) {
      const Kept before = kept(before_);
      const double old = fit_.misfit, scale = unit(), claimed = select_from_the_fit();
      const double floor = values_.enough * scale, gain = values_.gain * scale;
      if (!refit(pass_.groups, most_))
        return false;
      if (!task_.nonnegative && !(std::abs(claimed - fit_.misfit) <= 0.02 * fit_.misfit + floor))
        return false;
      const bool is_stuck = std::abs(fit_.misfit - old) <= 1e-6 * old;
      keep_the_better(before);
      fit_.gain = gain;
      if (claimed > 3 * floor || judge_.is_exact() || is_stuck)
        break;
      // So small a misfit may come from a twin of the right column.
      if (!std::is_same_v<Scalar, Wide> && stepwise_.tableau().has_outsider_within(1e-3f))
        return false;
    }
    return true;
  }

  bool multistart() {
    const Index groups = n_ / size_, usual = usual_count(), starts = task_.starts;
    const Kept before = kept(before_multistart_);
    double least = HUGE_VAL;
    for (Index s = 0; s < starts; ++s) {
      Index width = 0;
      fit_.each_slot([&](Index slot) {
        if (fit_.count > 2 && task_.stays[s * groups + fit_.groups[slot]])
          start_[width++] = fit_.groups[slot];
      });
      start_[width] = s * groups / starts;
      width += std::count(start_, start_ + width, start_[width]) == 0;
      const Index lookahead = s % 2 == 0 && usual > 2 ? 2 + 2 * usual * s / starts : 0;
      const double misfit = select(correlations_[place_ * signals_], nullptr, width, lookahead, 1);
      const Index count = most_ - std::count(pass_.groups, pass_.groups + most_, -1);
      if (const double cost = judge_.cost(count, misfit); cost < least)
        least = cost, copy(winner_, pass_.groups, most_);
    }
    if (least == HUGE_VAL || is_the_fit(winner_))
      return true;
    if (!refit(winner_, most_) ||
        (judge_.is_exact() ? judge_.doubt() > 0 && !exchange() : !exchange()))
      return false;
    keep_the_better(before);
    return true;
  }

  bool is_the_fit(const Index *groups) const {
    const Index *end = std::find(groups, groups + most_, -1);
    return std::is_permutation(groups, end, fit_.groups, fit_.groups + fit_.width);
  }

  bool refit(const Index *groups, Index width) {
    return fit_.on(groups, width, is_own_ * problem_);
  }

  Kept kept(Index *room) const {
    copy(room, fit_.groups, fit_.width);
    return {room, fit_.width, judge_.cost(fit_.count, fit_.misfit), fit_.gain};
  }

  void keep_the_better(const Kept &before) {
    if (!(judge_.cost(fit_.count, fit_.misfit) <= before.cost + 1e-9))
      refit(before.groups, before.width), fit_.gain = before.gain;
  }

  template <class Given> void report(Given *all, Status status) const {
    const Matrix<Given> solution{all + problem_ * n_ * signals_, signals_};
    bool *const support = task_.support + problem_ * n_;
    std::memset(solution.at, 0, n_ * signals_ * sizeof(Given));
    std::memset(support, 0, n_);
    task_.status[problem_] = status;
    if (status == kUnsearched)
      return;
    fit_.each_slot([&](Index slot) {
      for (Index a = 0, row = fit_.groups[slot] * size_; a < size_; ++a, ++row) {
        support[row] = true;
        const double factor = phi_.scale[row] * norms_[place_];
        each(status == kInDoubt ? 0 : signals_,
             [=, to = solution[row], from = fit_.regression.coefficients[slot * size_ + a]](
                 Index j) { store(to[j], rounded<Given>(from[j] * factor)); });
      }
    });
    task_.residual[problem_] = fit_.count > 0 ? std::sqrt(fit_.misfit) : 1;
    task_.gain[problem_] = fit_.gain, task_.iterations[problem_] = iterations_;
  }
};

} // namespace mmv
