// Each group's probability, for one problem on a CPU. mmv_gpu/_core/odds.py defines it.
#pragma once

#include "evidence.h"

namespace mmv {

// Odds need few digits, so they are floats whatever the table is.
template <class Scalar, class Stop> class RowChances {
  using Real = RealOf<Scalar>;
  static constexpr float kCertain = 30, kLeastOdds = 0.05f, kLeastOverlap = 0.5f;
  static constexpr Index kRounds = 6;
  static constexpr Index kBand = 12; // rows of a triangular factor that are multiplied at once

public:
  using Task = RowChancesTask<Scalar>;

  RowChances(const Task &task, Arena &arena, Stop &stop)
      : task_(task), n_(task.n), size_(task.size), choices_(n_ / size_),
        height_(task.width * size_), stride_(padded<Scalar>(n_) + padded<Scalar>(1)), stop_(stop),
        fit_(task, arena) {
    products_ = arena.take<Scalar>(task.gram ? 0 : task.channels * height_ * stride_);
    links_ = arena.take<Scalar>(task.channels * height_ * stride_);
    correlations_ = arena.take<Scalar>(task.channels * task.signals * stride_);
    distances_ = arena.take<Scalar>(task.channels * n_ * size_);
    chosen_ = {arena.take<Scalar>(height_ * stride_), stride_};
    basis_ = {arena.take<Scalar>(height_ * stride_), stride_};
    columns_ = {arena.take<Scalar>(height_ * task.m), task.m};
    nearest_ = arena.take<int>(choices_);
    for (Real **line : {&gains_, &lengths_, &powers_, &squares_, &nats_, &outside_})
      *line = arena.take<Real>(n_);
    for (float **line : {&is_free_, &occam_, &odds_, &crowd_, &absent_, &near_, &spare_})
      *line = arena.take<float>(n_);
    own_ = arena.take<Real>(task.width + 1);
    for (float **line : {&empty_, &weights_, &near_spares_})
      *line = arena.take<float>(task.width + 1);
  }

  void solve(Index problem) {
    problem_ = problem;
    for (Index c = 0; c < task_.channels && !task_.gram; ++c)
      gram_rows(products(c, 0), c, task_.groups + problem * task_.width, task_.width);
    fit_.find(problem, [this](Index c, Index slot) { return products(c, slot); }, stop_);
    for (Index c = 0; c < task_.channels && !stop_(); ++c)
      make_table(c);
    if (stop_())
      return;
    weigh_additions();
    if (fit_.count > 0) {
      empty_nearest_slots();
      share_slots();
    }
    each(choices_, [out = task_.chances + problem * choices_, absent = absent_](Index g) {
      out[g] = 1 - absent[g];
    });
  }

private:
  const Task &task_;
  const Index n_, size_, choices_, height_, stride_;
  Stop &stop_;
  SureFit<Scalar> fit_;
  Index problem_ = 0;
  float factor_ = 1, missing_ = 0;
  Scalar *products_, *links_, *correlations_, *distances_;
  Matrix<Scalar> chosen_, basis_, columns_;
  int *nearest_;
  Real *gains_, *lengths_, *powers_, *squares_, *nats_, *outside_; // for each group
  float *is_free_, *occam_, *odds_, *crowd_, *absent_, *near_, *spare_;
  Real *own_; // for each slot
  float *empty_, *weights_, *near_spares_;

  static float bounded_exp(float x) {
    const float power = rough_exp(at_most(at_least(x, -kCertain), kCertain));
    return x < -kCertain ? 0 : power;
  }

  // The table

  Index channel(Index c) const { return task_.own * problem_ * task_.channels + c; }
  Matrix<Scalar> links(Index c) const { return {links_ + c * height_ * stride_, stride_}; }
  Matrix<Scalar> correlations(Index c) const {
    return {correlations_ + c * task_.signals * stride_, stride_};
  }
  Scalar *distances(Index c) const { return distances_ + c * n_ * size_; }

  Matrix<Scalar> stored_rows(Index c, Index group) const {
    return view(task_.gram + (c * n_ + group * size_) * n_, n_);
  }

  Matrix<Scalar> products(Index c, Index slot) const {
    if (task_.gram)
      return stored_rows(c, task_.groups[problem_ * task_.width + slot]);
    return {products_ + (c * height_ + slot * size_) * stride_, stride_};
  }

  void gram_rows(Matrix<Scalar> out, Index c, const Index *groups, Index count) const {
    const Scalar *matrix = task_.matrix + channel(c) * task_.m * n_;
    while (count > 0 && groups[count - 1] < 0)
      --count;
    for (Index r = 0; r < count * size_; ++r) {
      const Index column = at_least(groups[r / size_], Index(0)) * size_ + r % size_;
      for (Index i = 0; i < task_.m; ++i)
        columns_[r][i] = matrix[i * n_ + column];
    }
    multiply(out, columns_, view(matrix, n_).conjugated(), count * size_, task_.m, n_);
  }

  // Adds `sign` times each group's Gram matrix of one `row` to its distances.
  void add_to_distances(Index c, const Scalar *row, Real sign) const {
    Scalar *out = distances(c);
    if (size_ == 1) // as the next loop, but in a form that vectorises
      return each(n_,
                  [=](Index t) { store(out[t], out[t] + from_real<Scalar>(sign * abs2(row[t]))); });
    for (Index a = 0; a < size_; ++a)
      for (Index b = 0; b < size_; ++b)
        each(choices_, [=, size = size_](Index g) {
          Scalar &entry = out[(g * size + a) * size + b];
          store(entry, entry + conjugate(row[g * size + a]) * row[g * size + b] * sign);
        });
  }

  void make_table(Index c) {
    const Index rows = fit_.rows();
    const Scalar *given = task_.correlations + (problem_ * task_.channels + c) * task_.signals * n_;
    for (Index j = 0; j < task_.signals; ++j)
      copy(correlations(c)[j], given + j * n_, n_);
    copy(distances(c), task_.blocks + channel(c) * n_ * size_, n_ * size_);
    for (Index r = 0; r < rows; ++r)
      copy(chosen_[r], products(c, fit_.slots[r / size_])[r % size_], n_);
    for (Index r = 0; r < rows; r += kBand) {
      const Index band = at_most(kBand, rows - r);
      multiply(basis_.from(r, 0), fit_.whitener(c).from(r, 0), chosen_, band, r + band, n_);
    }
    multiply(correlations(c), fit_.coordinates(c).adjoint(), basis_, task_.signals, rows, n_,
             Update::kSubtract);
    for (Index r = 0; r < rows; ++r)
      add_to_distances(c, basis_[r], -1);

    fit_.find_directions(c);
    fit_.find_components(c);
    for (Index r = 0; r < rows; r += kBand) {
      const Index first = r - r % size_; // a direction has no part in the rows of earlier slots
      multiply(links(c).from(r, 0), fit_.directions(c).from(first, r).adjoint(),
               basis_.from(first, 0), at_most(kBand, rows - r), rows - first, n_);
    }
  }

  // `evidence_to_add`, into `nats_` and `occam_`.
  void weigh_table() {
    const Real least = std::numeric_limits<Real>::epsilon();
    Real *gains = gains_, *lengths = lengths_, *powers = powers_, *nats = nats_;
    clear(gains, choices_);
    clear(lengths, choices_);
    for (Index c = 0; c < task_.channels; ++c)
      add_gains(c, least);
    each(choices_, [=, judge = fit_.judge, most = task_.most_power, occam = occam_,
                    share = 1 / Real(task_.channels * size_)](Index g) {
      lengths[g] = at_least(lengths[g] * share, least);
      powers[g] = judge.power(gains[g], lengths[g], most[g]);
      nats[g] = judge.nats(gains[g], lengths[g], powers[g]);
      occam[g] = judge.occam(lengths[g], powers[g], most[g]);
    });
    if (task_.nonnegative)
      weigh_signs();
  }

  void add_gains(Index c, Real least) {
    const Scalar *blocks = distances(c);
    if (size_ > 1) {
      for (Index g = 0; g < choices_; ++g) {
        const Scalar *block = blocks + g * size_ * size_;
        gains_[g] += explained_energy(correlations(c).at + g * size_, task_.signals, stride_, block,
                                      size_, least, int(task_.nonnegative));
        for (Index a = 0; a < size_; ++a)
          lengths_[g] += real_part(block[a * size_ + a]);
      }
      return;
    }
    if (task_.nonnegative)
      sum_down(squares_, correlations(c).at, stride_, task_.signals, n_,
               [](Scalar x) { return abs2(at_least(real_part(x), Real(0))); });
    else
      sum_down(squares_, correlations(c).at, stride_, task_.signals, n_,
               [](Scalar x) { return abs2(x); });
    each(n_, [=, gains = gains_, lengths = lengths_, squares = squares_](Index t) {
      gains[t] += squares[t] / at_least(real_part(blocks[t]), least);
      lengths[t] += real_part(blocks[t]);
    });
  }

  void weigh_signs() {
    const Real entries = Real(task_.channels * task_.signals * size_);
    const float weight = float(2 * fit_.judge.signals / entries);
    Real *scales = squares_;
    each(choices_, [=, powers = powers_, lengths = lengths_, noise = fit_.judge.noise](Index g) {
      scales[g] = sqrt(entries / (2 * noise) * powers[g] / (1 + powers[g] * lengths[g]));
    });
    for (Index row = 0; row < task_.channels * task_.signals; ++row)
      for (Index a = 0; a < size_; ++a)
        each(choices_, [=, size = size_, occam = occam_,
                        values = correlations_ + row * stride_ + a](Index g) {
          const float x = float(real_part(values[g * size]) * scales[g]);
          const float t = 0.8862269f * at_least(x, -x);
          const float tail = 1 / (t + sqrt(t * t + 1));
          occam[g] += weight * rough_log(x > 0 ? 2 - bounded_exp(-x * x) * tail : tail);
        });
  }

  // Into `squares_`: each group's sum of squares in `rows(c)`, which are as many as a group has.
  template <class Rows> void sum_overlaps(Rows rows) {
    Real *squares = squares_;
    clear(squares, n_);
    for (Index c = 0; c < task_.channels; ++c) {
      const Matrix<Scalar> own = rows(c);
      for (Index a = 0; a < size_; ++a)
        each(n_, [=, row = own[a]](Index t) { squares[t] += abs2(row[t]); });
    }
    for (Index g = 0; g < choices_ && size_ > 1; ++g) {
      Real sum = 0;
      for (Index a = 0; a < size_; ++a)
        sum += squares[g * size_ + a];
      squares[g] = sum;
    }
  }

  // Additions

  void weigh_additions() {
    float *odds = odds_, *crowd = crowd_, *is_free = is_free_;
    each(choices_, [=](Index g) { is_free[g] = 1; });
    for (Index slot = 0; slot < fit_.count; ++slot)
      is_free[fit_.groups[slot]] = 0;
    weigh_table();
    each(choices_, [=, judge = fit_.judge, nats = nats_, occam = occam_, out = outside_](Index g) {
      odds[g] = is_free[g] * bounded_exp(judge.in_unknown_noise(nats[g]) + occam[g]);
      crowd[g] = odds[g];
      out[g] = nats[g] + occam[g];
    });
    for (Index g = 0; g < choices_; ++g)
      if (odds[g] > kLeastOdds && !stop_())
        add_to_crowds(g);

    const auto &models = task_.models;
    const double kept = double(fit_.count);
    missing_ = float(at_least(models.sparsity[problem_] - kept, 0.0));
    const auto chance = [=, tie = 4 / at_least(missing_, 1.f)](float factor, Index g) {
      const float part = 1 / (1 + factor * crowd[g]);
      return 2 * factor * odds[g] * part / (1 + sqrt(at_least(1 - tie * part * (1 - part), 0.f)));
    };
    double factor = missing_ > 0 ? models.may_hide[problem_] : 0;
    for (Index round = 0; round < kRounds && factor > 0; ++round) {
      const double hidden =
          total<float>(choices_, [=, now = float(factor)](Index g) { return chance(now, g); });
      const double implied_odds = (kept + hidden - task_.fixed) / (choices_ - kept - hidden + 1);
      if (std::isinf(missing_))
        factor = implied_odds * exp(-models.log_prior[problem_]);
      else
        factor *= missing_ / (hidden + missing_ * models.vacancy[problem_] * factor);
    }
    factor_ = float(factor);
    each(choices_,
         [=, absent = absent_, now = factor_](Index g) { absent[g] = 1 - chance(now, g); });
  }

  // Adds a group's odds to the crowd of each that is like it.
  void add_to_crowds(Index group) {
    sum_overlaps([&](Index c) {
      if (task_.gram)
        return stored_rows(c, group);
      gram_rows(chosen_, c, &group, 1);
      return chosen_;
    });
    squares_[group] = 0;
    each(choices_, [crowd = crowd_, squares = squares_, odds = odds_[group],
                    least = Real(kLeastOverlap * float(task_.channels * size_))](Index g) {
      crowd[g] += squares[g] > least ? odds : 0;
    });
  }

  // Swaps

  void empty_nearest_slots() {
    int *nearest = nearest_;
    Real *strongest = gains_;
    each(choices_, [=](Index g) { strongest[g] = -1; });
    for (Index slot = 0; slot < fit_.count; ++slot) {
      sum_overlaps([&](Index c) { return links(c).from(slot * size_, 0); });
      each(choices_, [=, squares = squares_](Index g) {
        nearest[g] = squares[g] > strongest[g] ? int(slot) : nearest[g];
        strongest[g] = at_least(squares[g], strongest[g]);
      });
    }
    for (Index slot = 0; slot < fit_.count; ++slot)
      nearest[fit_.groups[slot]] = int(slot);

    Scalar *omega = chosen_[0];
    for (Index c = 0; c < task_.channels; ++c)
      for (Index within = 0; within < size_; ++within) {
        const Matrix<Scalar> of_columns = links(c).from(within, 0);
        const Matrix<Scalar> of_y = fit_.components(c).from(within, 0);
        for (Index a = 0; a < size_; ++a)
          for (Index g = 0, t = a; g < choices_; ++g, t += size_)
            omega[t] = of_columns[nearest[g] * size_][t];
        add_to_distances(c, omega, 1);
        for (Index j = 0; j < task_.signals; ++j)
          add_components(correlations(c)[j], of_y.at + j, int(size_ * of_y.stride), omega);
      }
  }

  // Adds z·ω to a `row` of correlations. The slots' conjugated z lie `step` apart.
  void add_components(Scalar *row, const Scalar *z, int step, const Scalar *omega) const {
    const auto add = [=, nearest = nearest_](Index t, Index g) {
      store(row[t], row[t] + conjugate(z[nearest[g] * step]) * omega[t]);
    };
    if (size_ == 1) // as the next loop, but in a form that vectorises
      return each(n_, [=](Index t) { add(t, t); });
    for (Index g = 0; g < choices_; ++g)
      for (Index a = 0; a < size_; ++a)
        add(g * size_ + a, g);
  }

  // `_in_no_slot`, as a factor on `absent_`.
  void share_slots() {
    weigh_table();
    const Index count = fit_.count;
    const int *nearest = nearest_;
    float *near = near_, *spare = spare_, *empty = empty_, *weights = weights_;
    for (Index slot = 0; slot < count; ++slot) {
      own_[slot] = nats_[fit_.groups[slot]] + occam_[fit_.groups[slot]];
      empty[slot] = bounded_exp(-float(own_[slot]));
      weights[slot] = 1;
      near_spares_[slot] = 0;
    }
    const Real log_factor = factor_ > 0 ? Real(log(factor_)) : Real(-1e30);
    each(choices_, [=, outside = outside_, nats = nats_, occam = occam_, own = own_,
                    is_free = is_free_, part = 1 / (missing_ + 1)](Index g) {
      const Real log_odds = outside[g] + log_factor;
      const float rest = rough_log(1 + bounded_exp(-float(at_least(log_odds, -log_odds))));
      const Real log_absent = -at_least(log_odds, Real(0)) - rest;
      const float orthogonal = is_free[g] * bounded_exp(float(outside[g] + log_absent));
      const float weight = bounded_exp(float(nats[g] + occam[g] - own[nearest[g]] + log_absent));
      spare[g] = orthogonal * part;
      near[g] = is_free[g] * at_least(weight - (orthogonal - spare[g]) * empty[nearest[g]], 0.f);
    });
    for (Index g = 0; g < choices_; ++g) {
      weights[nearest[g]] += near[g];
      near_spares_[nearest[g]] += spare[g];
    }

    const float all_spares = total<float>(count, [&](Index slot) { return near_spares_[slot]; });
    const float vacancy = float(task_.models.vacancy[problem_]);
    float *per_weight = weights, *emptied = empty;
    for (Index slot = 0; slot < count; ++slot) {
      const bool is_open = fit_.slots[slot] >= task_.fixed;
      const float distant = at_least(all_spares - near_spares_[slot], 0.f);
      per_weight[slot] = is_open ? 1 / (weights[slot] + empty[slot] * (distant + vacancy)) : 0;
      emptied[slot] = empty[slot] * per_weight[slot];
      absent_[fit_.groups[slot]] = is_open ? 1 - per_weight[slot] : 0;
    }
    const float all_emptied = total<float>(count, [=](Index slot) { return emptied[slot]; });
    each(choices_, [=, absent = absent_](Index g) {
      const float in_another = spare[g] * at_least(all_emptied - emptied[nearest[g]], 0.f);
      absent[g] *= (1 - near[g] * per_weight[nearest[g]]) * (1 - at_most(in_another, 1.f));
    });
  }
};

} // namespace mmv
