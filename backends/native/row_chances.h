// Each group's probability, for one problem on a CPU. mmv_gpu/_core/odds.py defines it.
#pragma once

#include <algorithm>
#include <cstdint>
#include <numeric>

#include "tableau.h"
#include "task.h"

namespace mmv {

// Model in odds.py: each holds a number for each problem.
struct ChanceModels {
  const double *ridge;
  const double *floor;
  const double *nats;
  const double *signals;
  const double *prior;
  const double *price;
  const double *sparsity;
  const double *vacancy;
  const double *may_hide;
};

template <class Scalar> struct RowChancesTask {
  Index batch;
  Columns<Scalar> columns;
  const Scalar *correlations;
  const double *misfit;
  const Index *groups; // as many for each problem as the columns' capacity
  ChanceModels models;
  Optional<const double *> ridge;
  Index fixed;
  Index rounds;
  double least_odds;
  double least_overlap;
  RealOf<Scalar> *chances;
};

// To seven digits for a normal x > 0. Unlike the library's, it vectorises.
inline float rough_log(float x) {
  std::int32_t bits;
  std::memcpy(&bits, &x, 4);
  const std::int32_t exponent = (bits - 0x3f3504f3) >> 23; // leaves a factor from √½ to √2
  bits -= exponent * (1 << 23);
  std::memcpy(&x, &bits, 4);
  const float s = (x - 1) / (x + 1), t = s * s;
  return float(exponent) * 0.69314718f + s * (2 + t * (2 / 3.f + t * (2 / 5.f + t * (2 / 7.f))));
}

// Odds need few digits, so they are floats whatever the table is.
template <class Scalar, class Stop> class RowChances {
  using Real = RealOf<Scalar>;
  static constexpr float kCertain = 30, kLeastLeft = 1e-6f;
  static constexpr float kNegligible = 12; // nats: a move so unlikely is not worth pricing

public:
  using Task = RowChancesTask<Scalar>;

  RowChances(const Task &task, Arena &arena, Stop &stop)
      : task_(task), columns_(task.columns), n_(columns_.n), size_(columns_.size),
        choices_(n_ / size_), stop_(stop), tableau_(columns_, arena),
        blocks_(arena.take<Scalar>(columns_.channels * n_ * size_)) {
    for (float **line : {&precisions_, &odds_, &crowd_, &relief_, &absent_, &placed_, &work_})
      *line = arena.take<float>(n_);
  }

  void solve(Index problem) {
    read_model(problem);
    fit(problem);
    drop_doubtful();
    weigh_additions();
    // Most slots are beyond any threat. The slack covers the odds' determinants too.
    const double slack = loss_worth(kNegligible + model_.signals * size_);
    const double threat = columns_.channels == 1 ? tableau_.largest_threat(slack) : infinity();
    const double sure = at_least(threat, loss_worth(model_.price + kNegligible));
    const Real *losses = tableau_.losses(true);
    for (Index slot = 0; slot < tableau_.count; ++slot)
      absent_[tableau_.groups[slot]] = !(slot < task_.fixed || losses[slot] > sure);
    losses = tableau_.losses(false);
    for (Index slot = 0; slot < tableau_.count && !stop_(); ++slot)
      if (absent_[tableau_.groups[slot]] > 0)
        share_slot(slot, losses[slot]);
    each(choices_, [out = task_.chances + problem * choices_, absent = absent_](Index g) {
      out[g] = 1 - absent[g];
    });
  }

private:
  const Task &task_;
  Columns<Scalar> columns_; // with this problem's `blocks_`
  const Index n_, size_, choices_;
  Stop &stop_;
  Tableau<Scalar> tableau_;
  Scalar *const blocks_;
  struct {
    double ridge, floor, nats, signals, prior, price, sparsity, vacancy, may_hide;
  } model_{};
  double level_ = 0;
  float boost_ = 1, missing_ = 0;
  float *precisions_, *odds_, *crowd_, *relief_, *absent_, *placed_, *work_;

  void read_model(Index problem) {
    model_.ridge = task_.models.ridge[problem];
    model_.floor = task_.models.floor[problem];
    model_.nats = task_.models.nats[problem];
    model_.signals = task_.models.signals[problem];
    model_.prior = task_.models.prior[problem];
    model_.price = task_.models.price[problem];
    model_.sparsity = task_.models.sparsity[problem];
    model_.vacancy = task_.models.vacancy[problem];
    model_.may_hide = task_.models.may_hide[problem];
  }

  static float bounded_exp(float x) {
    const float power = rough_exp(at_most(at_least(x, -kCertain), kCertain));
    return x < -kCertain ? 0 : power;
  }

  // The inverse of the definition's `_evidence`, for a loss.
  double loss_worth(double nats) const { return level_ * expm1(nats / model_.nats); }

  void fit(Index problem) {
    const Index length = columns_.channels * n_ * size_, first = columns_.own * problem * length;
    copy(blocks_, task_.columns.blocks + first, length);
    columns_.blocks = blocks_ - first;
    float *ridges = precisions_;
    each(n_, [=, ridge = float(model_.ridge)](Index t) { ridges[t] = ridge; });
    if (task_.ridge)
      each(n_, [&](Index t) { ridges[t] = at_least(ridges[t], float(task_.ridge[t])); });
    for (Scalar *own = blocks_; own < blocks_ + length; own += n_ * size_)
      if (size_ == 1) // as the next loop, but in a form that vectorises
        each(n_, [=](Index t) { store(own[t], own[t] + from_real<Scalar>(ridges[t])); });
      else
        for (Index t = 0, at = 0; t < n_; ++t, at = t * size_ + t % size_)
          own[at] = own[at] + from_real<Scalar>(ridges[t]);
    each(n_, [=](Index t) { ridges[t] = 1 / ridges[t]; });

    const Scalar *correlations = task_.correlations;
    correlations += problem * columns_.channels * columns_.signals * n_;
    tableau_.reset(problem, correlations, task_.misfit[problem]);
    for (Index slot = 0; slot < columns_.capacity && !stop_(); ++slot)
      if (const Index group = task_.groups[problem * columns_.capacity + slot]; group >= 0)
        tableau_.add(group);
    tableau_.is_priced_ = false; // from here on its gains are ours
  }

  void drop_doubtful() {
    while (true) {
      level_ = model_.floor + at_least(tableau_.misfit, 0.0);
      if (tableau_.count <= task_.fixed || stop_())
        return;
      const Real *losses = tableau_.losses(true);
      const Real *loss = std::min_element(losses + task_.fixed, losses + tableau_.count);
      if (!(*loss < loss_worth(model_.price)))
        return;
      tableau_.drop(loss - losses);
    }
  }

  // Into `placed_`: the log odds for adding each open group, in place of `slot` unless it is −1.
  void log_odds(Index slot, Real loss) {
    auto &table = tableau_;
    float *placed = placed_;
    each(choices_, [=, prior = float(model_.prior)](Index g) { placed[g] = prior; });
    for (Index c = 0; c < columns_.channels; ++c) {
      if (slot >= 0)
        table.drop_from_a_copy(slot, c);
      const Scalar *correlations = slot < 0 ? table.table(c) : table.trial_;
      const Scalar *distances = slot < 0 ? table.distances(c) : table.trial_distances_;
      table.price_groups(correlations, distances, c > 0);
      weigh_distances(distances);
      if (columns_.nonnegative)
        weigh_signs(correlations, distances);
    }
    if (columns_.nonnegative && size_ > 1 && slot >= 0) // such a gain is only an estimate
      table.gains_[table.groups[slot]] = loss;
    const Real *gains = table.gains_, *open = table.open_, scale = Real(1 / level_);
    each(choices_, [=, nats = float(model_.nats)](Index g) {
      placed[g] -= nats * rough_log(at_least(float(1 - (gains[g] - loss) * scale), kLeastLeft));
      placed[g] += float(open[g] - 1) * 1e30f;
    });
  }

  void weigh_distances(const Scalar *distances) {
    const float signals = float(model_.signals), least = float(columns_.least_distance);
    if (size_ == 1)
      return each(n_, [=, placed = placed_, precisions = precisions_](Index t) {
        const float distance = at_least(float(real_part(distances[t])), least);
        placed[t] -= signals * rough_log(distance * precisions[t]);
      });
    for (Index g = 0; g < choices_; ++g) {
      Scalar block[kLargestGroup * kLargestGroup];
      copy(block, distances + g * size_ * size_, size_ * size_);
      for (Index a = 0; a < size_; ++a) {
        const Scalar *row = block + a * size_;
        const Real pivot = at_least(real_part(row[a]), Real(least));
        placed_[g] -= signals * rough_log(float(pivot) * precisions_[g * size_ + a]);
        for (Index b = a + 1; b < size_; ++b)
          for (Index k = b; k < size_; ++k)
            block[b * size_ + k] = block[b * size_ + k] - conjugate(row[b]) * row[k] * (1 / pivot);
      }
    }
  }

  void weigh_signs(const Scalar *correlations, const Scalar *distances) {
    const float share = float(2 * model_.signals / columns_.signals);
    float *sums = work_;
    clear(sums, n_);
    for (Index a = 0; a < size_; ++a)
      for (Index j = 0; j < columns_.signals; ++j)
        each(choices_, [=, size = size_, scale = float(model_.nats / level_) / share,
                        least = float(columns_.least_distance),
                        row = correlations + j * tableau_.stride_](Index g) {
          const float value = float(real_part(row[g * size + a]));
          const float length = float(real_part(distances[(g * size + a) * size + a]));
          const float square = value * value * scale / at_least(length, least);
          const float tail = 1 / (sqrt(0.7853982f * square) + sqrt(0.7853982f * square + 1));
          sums[g] += rough_log(value > 0 ? 2 - bounded_exp(-square) * tail : tail);
        });
    each(choices_, [=, placed = placed_](Index g) { placed[g] += share * sums[g]; });
  }

  void weigh_additions() {
    log_odds(-1, 0);
    float *odds = odds_, *crowd = crowd_, *relief = relief_, *placed = placed_;
    each(choices_, [=](Index g) {
      crowd[g] = odds[g] = bounded_exp(placed[g]);
      relief[g] = at_least(placed[g] - kCertain, 0.f);
    });
    for (Index g = 0; g < choices_; ++g)
      if (odds[g] > float(task_.least_odds) && !stop_())
        compete(g);
    const double kept = double(tableau_.count);
    missing_ = float(model_.sparsity < 0 ? infinity() : at_least(model_.sparsity - kept, 0.0));
    const auto chance = [=, tie = 4 / at_least(missing_, 1.f)](float boost, Index g) {
      const float part = 1 / (1 + boost * crowd[g]);
      return 2 * boost * odds[g] * part / (1 + sqrt(at_least(1 - tie * part * (1 - part), 0.f)));
    };
    double boost = missing_ > 0 ? model_.may_hide : 0;
    for (Index round = 0; round < task_.rounds && boost > 0; ++round) {
      const double hidden =
          total<float>(choices_, [=, factor = float(boost)](Index g) { return chance(factor, g); });
      const double rate = (kept + hidden - task_.fixed) / (choices_ - kept - hidden + 1);
      boost = model_.sparsity < 0 ? rate * exp(-model_.prior)
                                  : boost * missing_ / (hidden + missing_ * boost * model_.vacancy);
    }
    boost_ = float(boost);
    each(choices_,
         [=, absent = absent_, factor = boost_](Index g) { absent[g] = 1 - chance(factor, g); });
  }

  // Adds a group's odds to the crowd of each that is like it.
  void compete(Index group) {
    float *squares = work_;
    clear(squares, n_);
    for (Index c = 0; c < columns_.channels; ++c)
      for (Index a = 0; a < size_; ++a)
        each(n_, [=, row = tableau_.gram_row(c, group * size_ + a, nullptr)](Index t) {
          squares[t] += float(abs2(row[t]));
        });
    for (Index g = 0; g < choices_ && size_ > 1; ++g)
      squares[g] = std::accumulate(squares + g * size_, squares + (g + 1) * size_, 0.f);
    squares[group] = 0;
    each(choices_, [=, crowd = crowd_, odds = odds_[group],
                    least = float(task_.least_overlap * columns_.channels * size_)](Index g) {
      crowd[g] += squares[g] > least ? odds : 0;
    });
  }

  void share_slot(Index slot, Real loss) {
    Real &is_open = tableau_.open_[tableau_.groups[slot]];
    is_open = 1;
    log_odds(slot, loss);
    is_open = 0;
    float *placed = placed_;
    const float emptied = float(-model_.nats * log1p(loss / level_));
    each(choices_, [=, relief = relief_, counts = float(boost_ > 0)](Index g) {
      placed[g] -= counts * relief[g] + emptied;
    });
    const float top = largest(placed, choices_).value, empty = bounded_exp(-top);
    const float anyway = empty * (1 - 1 / (missing_ + 1));
    each(choices_, [=, odds = odds_, boost = boost_](Index g) {
      const float weight = bounded_exp(placed[g] - top) - odds[g] * anyway;
      placed[g] = at_least(weight, 0.f) / (1 + boost * odds[g]);
    });
    float sum = total<float>(choices_, [=](Index g) { return placed[g]; });
    sum += float(model_.vacancy) * empty;
    each(choices_, [=, absent = absent_](Index g) { absent[g] *= 1 - placed[g] / sum; });
  }
};

} // namespace mmv
