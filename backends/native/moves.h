// The exchange's rules, for one problem. mmv_gpu/_core/stepwise.py defines them.
#pragma once

#include "tableau.h"

namespace mmv {

struct Rules {
  Index max_count, lookahead, fixed, rounds, swaps;
  const double *prices; // null where rows are free
  double noise, target_misfit, least_gain, clear_gap;
};

// `stop()` is called once a move, and ends the work by returning true.
template <class Scalar, class Stop> class Moves {
public:
  Tableau<Scalar> tableau;
  Rules rules{};

  SHARED_CODE Moves(const Columns<Scalar> &columns, Arena &arena, Stop &stop)
      : tableau(columns, arena), size_(columns.size), stop_(stop) {}

  // After a reset of the tableau: the `width` slots of `start`, with their coefficients if any.
  SHARED_CODE void begin(const Index *start, Index width, const InDouble<Scalar> *coefficients,
                         const double *ridge) {
    for (Index slot = 0; slot < width && coefficients && ridge; ++slot)
      if (start[slot] >= 0)
        tableau.penalise(start[slot], coefficients + slot * size_, width * size_, ridge);
    for (Index slot = 0; slot < width && !stop_(); ++slot) {
      if (start[slot] < 0)
        continue;
      tableau.add(start[slot]);
      if (coefficients)
        tableau.shift(tableau.count - 1, coefficients + slot * size_, width * size_);
    }
  }

  SHARED_CODE void to_a_minimum() {
    for (Index round = 0; round < rules.rounds; ++round) {
      select_forward();
      eliminate_backward();
      if (!swap_to_a_minimum())
        break;
    }
  }

  // Forward selection alone: the rows that it took only to look ahead are given back.
  SHARED_CODE void add_worthwhile_rows() {
    for (const Index kept = select_forward(); tableau.count > kept;)
      tableau.drop(tableau.count - 1);
  }

  // Up to `max_count` rows and down again. `visit()` is called at the best fit found for each
  // count.
  template <class Visit> SHARED_CODE void follow_path(Visit visit) {
    swap_to_a_minimum();
    visit();
    while (tableau.count < rules.max_count && tableau.misfit > rules.target_misfit && !stop_()) {
      const auto best = tableau.best_addition();
      if (best.place < 0)
        break;
      tableau.add(best.place);
      swap_to_a_minimum();
      visit();
    }
    while (tableau.count > rules.fixed && !stop_()) {
      tableau.drop(weakest().place);
      swap_to_a_minimum();
      visit();
    }
  }

private:
  const Index size_;
  Stop &stop_;

  SHARED_CODE bool is_worthwhile(Index count, double gain, double misfit) const {
    const double level = rules.noise > 0 ? rules.noise : misfit;
    return count < rules.max_count && gain > (rules.prices ? rules.prices[count] * level : 0);
  }

  // Returns the count after the last row that was worthwhile.
  SHARED_CODE Index select_forward() {
    Index misses = 0;
    while (tableau.misfit > rules.target_misfit && !stop_()) {
      const auto best = tableau.best_addition();
      const bool is_miss = !is_worthwhile(tableau.count, best.value, tableau.misfit);
      if (best.place < 0 || (is_miss && misses == rules.lookahead))
        break;
      if (tableau.count == rules.max_count && rules.max_count > rules.fixed &&
          weakest().value > rules.clear_gap * best.value)
        break;
      misses = is_miss ? misses + 1 : 0;
      tableau.add(best.place);
    }
    return tableau.count - misses;
  }

  SHARED_CODE Largest<double> weakest() {
    const auto *losses = tableau.losses(true);
    Index slot = rules.fixed;
    for (Index other = slot + 1; other < tableau.count; ++other)
      slot = losses[other] < losses[slot] ||
                     (losses[other] == losses[slot] && tableau.groups[other] < tableau.groups[slot])
                 ? other
                 : slot;
    return {losses[slot], slot};
  }

  SHARED_CODE void eliminate_backward() {
    while (tableau.count > rules.fixed && !stop_()) {
      const auto loss = weakest();
      const double without = tableau.misfit + loss.value;
      if (without > rules.target_misfit && is_worthwhile(tableau.count - 1, loss.value, without))
        return;
      tableau.drop(loss.place);
    }
  }

  SHARED_ONCE bool swap_to_a_minimum() {
    Index done = 0;
    for (; done < rules.swaps && tableau.misfit > rules.target_misfit && !stop_(); ++done) {
      const Swap best = tableau.best_swap(rules.fixed, rules.least_gain * tableau.misfit);
      if (best.slot < 0)
        break;
      tableau.add(best.group);
      tableau.drop(best.slot);
    }
    return done > 0;
  }
};

} // namespace mmv
