// Improving one problem's fit by passes of the exchange, and by multistart. exchange.py and
// multistart.py in mmv_gpu/_methods/auto define them.
#pragma once

#include "doubt.h"
#include "moves.h"

namespace mmv {

// Every field is eight bytes long; _plain.py packs them in this order.
struct ExchangeSettings {
  const void *gram;
  Index signals;
  Index narrows;             // whether the passes see M signals in place of those
  Index nonnegative, widest; // `widest` is the most groups of any problem
  double least_distance, resolution, least_gain;
};

// `Scalar` is what the passes run in. The methods return false where that does not suffice.
template <class Scalar, class Stop> class Exchange {
  using Wide = InDouble<Scalar>;
  static constexpr int kPasses = 24;

public:
  Exchange(const ExchangeSettings &settings, const Criterion &criterion, const Surveyed &phi,
           Fit<Wide, Stop> &fit, Judge<Wide, Stop> &judge, Arena &arena, Stop &stop)
      : settings_(settings), criterion_(criterion), phi_(phi), fit_(fit), judge_(judge),
        columns_(columns()), moves_(columns_, arena, stop) {
    const Index signals = settings.narrows ? 0 : settings.signals;
    residual_ = {arena.take<Scalar>(signals * phi.m), phi.m};
    correlations_ = {arena.take<Scalar>(signals * phi.n), phi.n};
    coefficients_ = arena.take<Scalar>(signals * settings.widest * phi.size);
    for (Index **groups : {&start_, &found_, &winner_, &before_, &before_multistart_})
      *groups = arena.take<Index>(settings.widest + 1);
  }

  void forget_matrix() { moves_.tableau.forget_matrix(); }

  // From no rows, given the (signals, n) correlations of Y, which must last for the problem.
  bool begin(const Scalar *correlations) {
    of_y_ = correlations, most_ = judge_.most;
    fit_.clear_rows();
    return improve();
  }

  // `stays` (starts, groups) tells which of the fit's rows each start keeps.
  bool multistart(const bool *stays, Index starts) {
    const Index groups = phi_.n / phi_.size, usual = usual_count(most_);
    const Kept before = kept(before_multistart_);
    double least = HUGE_VAL;
    for (Index s = 0; s < starts; ++s) {
      Index width = 0;
      fit_.each_slot([&](Index slot) {
        if (fit_.count > 2 && stays[s * groups + fit_.groups[slot]])
          start_[width++] = fit_.groups[slot];
      });
      start_[width] = s * groups / starts;
      width += std::count(start_, start_ + width, start_[width]) == 0;
      const Index lookahead = s % 2 == 0 && usual > 2 ? 2 + 2 * usual * s / starts : 0;
      const double misfit = pass(of_y_, nullptr, width, lookahead, 1);
      const double cost = judge_.cost(at_most(moves_.tableau.count, most_), misfit);
      if (cost < least)
        least = cost, copy(winner_, found_, most_);
    }
    if (least == HUGE_VAL || is_the_fit(winner_))
      return true;
    if (!fit_.on(winner_, most_))
      return false;
    const bool is_finished = judge_.is_exact() && judge_.doubt() == 0;
    if (!is_finished && !improve())
      return false;
    keep_the_better(before);
    return true;
  }

private:
  // What a fit was, so that it can be made again.
  struct Kept {
    const Index *groups;
    Index width;
    double cost, gain;
  };

  const ExchangeSettings &settings_;
  const Criterion &criterion_;
  const Surveyed &phi_;
  Fit<Wide, Stop> &fit_;
  Judge<Wide, Stop> &judge_;
  const Columns columns_;
  Moves<Scalar, Stop> moves_;
  Matrix<Scalar> residual_, correlations_;
  Scalar *coefficients_;
  const Scalar *of_y_ = nullptr;
  Index *start_, *found_, *winner_, *before_, *before_multistart_;
  Index most_ = 0;

  Index usual_count(Index most) const { return criterion_.finds_count ? (most + 3) / 4 : most; }

  Columns columns() const {
    // A start may hold a group too many, look ahead by twice the usual count, and swap.
    const Index ahead = at_most(2 * usual_count(settings_.widest) + 4, criterion_.room);
    const Index capacity = at_most(settings_.widest + 2 + ahead, phi_.n / phi_.size + 1);
    Columns columns{};
    columns.matrix = phi_.matrix, columns.gram = settings_.gram, columns.blocks = phi_.blocks;
    columns.channels = 1, columns.m = phi_.m, columns.n = phi_.n, columns.size = phi_.size;
    columns.signals = settings_.narrows ? phi_.m : settings_.signals, columns.capacity = capacity;
    columns.nonnegative = settings_.nonnegative;
    columns.ridge = phi_.ridge, columns.least_distance = settings_.least_distance;
    return columns;
  }

  // From `width` slots of `start_` into `found_`, where a misfit of 1 is `unit`. Returns its own.
  double pass(const Scalar *correlations, const Scalar *coefficients, Index width, Index lookahead,
              double unit) {
    Rules &rules = moves_.rules;
    rules.most = most_, rules.rounds = 4, rules.swaps = 50 + 4 * settings_.widest;
    rules.lookahead = at_most(lookahead, at_least<Index>(criterion_.room - usual_count(most_), 0));
    rules.prices = criterion_.finds_count ? criterion_.prices : nullptr;
    rules.enough = at_least(criterion_.enough / unit, settings_.resolution);
    rules.least_gain = settings_.least_gain;
    moves_.tableau.reset(0, 1);
    moves_.tableau.take_correlations(correlations);
    moves_.begin(start_, width, coefficients, 0);
    moves_.to_a_minimum();
    moves_.write_groups(found_, most_);
    return moves_.tableau.misfit * unit;
  }

  // Otherwise a pass starts from the fit's residual, and so can resolve far less than Y.
  bool is_from_y() const { return fit_.count == 0 || settings_.narrows; }

  double pass_from_the_fit(double unit) {
    const Index usual = usual_count(most_), signals = settings_.signals;
    const Index counting = fit_.count > 0 ? 4 : std::clamp<Index>(usual / 4, 4, 8);
    const Index lookahead = at_least<Index>(usual / 16, criterion_.finds_count ? counting : 2);
    copy(start_, fit_.groups, fit_.width);
    if (is_from_y())
      return pass(of_y_, nullptr, fit_.width, lookahead, 1);
    const double factor = 1 / std::sqrt(unit);
    const Index rows = fit_.width * phi_.size;
    rescale(residual_, fit_.regression.residual, signals, phi_.m, factor);
    multiply(correlations_, residual_, view<Scalar>(phi_.matrix, phi_.n).conjugated(), signals,
             phi_.m, phi_.n);
    for (Index r = 0; r < rows; ++r)
      for (Index j = 0; j < signals; ++j)
        coefficients_[j * rows + r] = rounded<Scalar>(fit_.regression.coefficients[r][j] * factor);
    return pass(correlations_.at, coefficients_, fit_.width, lookahead, unit);
  }

  bool improve() {
    for (int passes = 0; passes < kPasses; ++passes) {
      const Kept before = kept(before_);
      const double old = fit_.misfit, unit = is_from_y() ? 1 : at_least(old, criterion_.enough);
      const double claimed = pass_from_the_fit(unit), floor = moves_.rules.enough * unit;
      if (!(fit_.count > 0 && is_the_fit(found_)) && !fit_.on(found_, most_))
        return false;
      if (!(std::abs(claimed - fit_.free_misfit) <= 0.02 * fit_.free_misfit + floor))
        return false;
      const bool is_stuck = std::abs(fit_.misfit - old) <= 1e-6 * old;
      keep_the_better(before);
      fit_.gain = moves_.tableau.best_addition().value * unit;
      if (claimed > 3 * floor || judge_.is_exact() || (is_stuck && !settings_.narrows))
        break;
      if (settings_.narrows)
        return false;
      // So small a misfit may come from a twin of the right column.
      if (!std::is_same_v<Scalar, Wide> && moves_.tableau.has_outsider_within(1e-3f))
        return false;
    }
    return true;
  }

  bool is_the_fit(const Index *groups) const {
    const Index *end = std::find(groups, groups + most_, -1);
    return std::is_permutation(groups, end, fit_.groups, fit_.groups + fit_.width);
  }

  Kept kept(Index *room) const {
    copy(room, fit_.groups, fit_.width);
    return {room, fit_.width, judge_.cost(fit_.count, fit_.misfit), fit_.gain};
  }

  void keep_the_better(const Kept &before) {
    if (!(judge_.cost(fit_.count, fit_.misfit) <= before.cost + 1e-9))
      fit_.on(before.groups, before.width), fit_.gain = before.gain;
  }
};

} // namespace mmv
