// One problem's sweep tableau. mmv_gpu/_core/tableau.py defines it, and explains the table.
// Here the slots in use are kept at the front. Until the first drop or swap their rows [W H] are
// only in echelon form, zero at the columns of earlier slots: an addition then writes to none of
// them.
#pragma once

#include "forward_step.h"
#include "gram_rows.h"

namespace mmv {

struct Swap {
  Index slot, group;
  double gain;
};

template <class Scalar> class Tableau {
  using Real = RealOf<Scalar>;
  using Wide = InDouble<Scalar>;

public:
  Index *groups;
  Index count = 0;
  double misfit = 0;

  SHARED_CODE Tableau(const Columns<Scalar> &columns, Arena &arena)
      : columns_(columns), n_(columns.n), size_(columns.size), signals_(columns.signals),
        choices_(n_ / size_), height_(signals_ + columns.capacity * size_),
        // Whole strips for ForwardStep, and a cache line, lest all rows compete for the same sets.
        stride_((n_ + columns.capacity * size_ + kRowUnit - 1) / kRowUnit * kRowUnit + 16),
        least_(Real(columns.least_distance)), gram_rows_(columns, arena),
        forward_(columns, stride_, arena) {
    groups = arena.take<Index>(columns.capacity);
    tables_ = arena.take<Scalar>(columns.channels * height_ * stride_);
    distances_ = arena.take<Scalar>(columns.channels * stride_ * size_);
    pivots_ = arena.take<Index>(columns.capacity * size_);
    trial_ = arena.take<Scalar>((signals_ + size_) * stride_);
    trial_distances_ = arena.take<Scalar>(stride_ * size_);
    row_ = arena.take<Scalar>(stride_);
    energies_ = arena.take<Real>(n_);
    gains_ = arena.take<Real>(stride_);
    open_ = arena.take<Real>(stride_);
    losses_ = arena.take<Real>(columns.capacity);
  }

  // No rows, and the residual's `correlations` with the columns: (channels, signals, n).
  SHARED_CODE void reset(Index problem, const Scalar *correlations, double first_misfit) {
    if (columns_.own && first_channel_ != problem * columns_.channels)
      gram_rows_.forget();
    first_channel_ = columns_.own * problem * columns_.channels;
    count = 0;
    misfit = first_misfit;
    is_reduced_ = is_priced_ = false;
    for (Index c = 0; c < columns_.channels; ++c) {
      copy(distances(c), blocks(c), n_ * size_);
      clear(distances(c) + n_ * size_, (stride_ - n_) * size_);
      for (Index j = 0; j < signals_; ++j) {
        copy(table(c) + j * stride_, correlations + (c * signals_ + j) * n_, n_);
        clear(table(c) + j * stride_ + n_, stride_ - n_);
      }
    }
    each(choices_, [open = open_](Index t) { open[t] = 1; });
    clear(open_ + choices_, stride_ - choices_);
  }

  // Lowers a group's correlations by the `ridge` times its coefficients, laid out as for `shift`.
  SHARED_CODE void penalise(Index group, const Wide *values, Index stride, const double *ridge) {
    each(columns_.channels * signals_, [&](Index i) {
      Scalar *own = table(i / signals_) + i % signals_ * stride_ + group * size_;
      for (Index a = 0; a < size_; ++a)
        own[a] = own[a] - rounded<Scalar>(values[i * stride + a] * ridge[group * size_ + a]);
    });
  }

  // Adds to a slot's coefficients; those of successive channels and signals lie `stride` apart.
  SHARED_CODE void shift(Index slot, const Wide *values, Index stride) {
    each(columns_.channels * signals_, [&](Index i) {
      Scalar *own = table(i / signals_) + i % signals_ * stride_ + n_ + slot * size_;
      for (Index a = 0; a < size_; ++a)
        own[a] = own[a] - rounded<Scalar>(values[i * stride + a]);
    });
  }

  SHARED_ONCE Largest<Real> best_addition() {
    for (Index c = 0; c < columns_.channels && !is_priced_; ++c)
      price_groups(table(c), distances(c), c > 0);
    is_priced_ = true;
    return largest(gains_, choices_);
  }

  // The rise of the misfit without each slot. If `is_signed`, see the definition.
  SHARED_ONCE const Real *losses(bool is_signed) {
    const int sign = is_signed && columns_.nonnegative ? -1 : 0;
    if (has_single_rows() && !sign) {
      sum_down(losses_, tables_ + n_, stride_, signals_, count, [](Scalar c) { return abs2(c); });
      each(count, [=, losses = losses_, inverse = distances_ + n_](Index slot) {
        losses[slot] /= at_least(real_part(inverse[slot]), Real(1e-30));
      });
      return losses_;
    }
    each(count, [&](Index slot) {
      Real loss = 0;
      for (Index c = 0; c < columns_.channels; ++c) {
        const Index first = n_ + slot * size_;
        loss += explained(table(c) + first, distances(c) + first * size_, Real(1e-30), sign);
      }
      losses_[slot] = loss;
    });
    return losses_;
  }

  // Among those that gain more than `least_gain`; its slot is -1 if there is none.
  SHARED_ONCE Swap best_swap(Index fixed, double least_gain) {
    const Real threat = columns_.channels == 1 ? largest_threat() : 0;
    is_priced_ = false;
    losses(false);
    Swap best{-1, -1, least_gain};
    for (Index slot = fixed; slot < count; ++slot) {
      if (columns_.channels == 1 && losses_[slot] > threat)
        continue;
      if (!has_single_rows() || columns_.nonnegative)
        price_group_swaps(slot);
      else if (!price_row_swaps(slot, Real(best.gain)))
        continue;
      const Largest<Real> found = largest(gains_, choices_);
      if (found.value > best.gain)
        best = {slot, found.place, found.value};
    }
    return best;
  }

  SHARED_ONCE void add(Index group) {
    each(1, [&](Index) {
      groups[count] = group, open_[group] = 0;
      for (Index a = 0; a < size_; ++a)
        pivots_[count * size_ + a] = group * size_ + a;
    });
    const bool is_done = add_and_price(group);
    for (Index c = 0; c < columns_.channels && !is_done; ++c)
      for (Index a = 0; a < size_; ++a)
        sweep_in(c, count * size_ + a);
    is_priced_ = is_done;
    ++count;
  }

  SHARED_ONCE void drop(Index slot) {
    is_priced_ = false;
    if (slot + 1 < count || size_ > 1) // the last row is always reduced, and no other holds it
      reduce();
    const Index rows = count * size_, first = slot * size_, after = rows - first;
    for (Index c = 0; c < columns_.channels; ++c) {
      Scalar *t = table(c), *inverse = distances(c) + (n_ + first) * size_;
      for (Index a = 0; a < size_; ++a)
        misfit += sweep_out(t, distances(c), rows, first + a);
      for (Index a = signals_; a < signals_ + size_ && after > size_; ++a)
        copy(t + (first + a) * stride_, t + (rows - size_ + a) * stride_, whole_vectors(n_ + rows));
      each(signals_ + rows, [&](Index r) { fill_gap(t + r * stride_ + n_ + first, size_, after); });
      each(1, [&](Index) { fill_gap(inverse, size_ * size_, after * size_); });
    }
    each(1, [&](Index) {
      open_[groups[slot]] = 1;
      fill_gap(pivots_ + first, size_, after);
      fill_gap(groups + slot, 1, count - slot);
    });
    --count;
  }

private:
  const Columns<Scalar> &columns_;
  const Index n_, size_, signals_, choices_, height_, stride_;
  const Real least_;
  Index first_channel_ = 0;
  GramRows<Scalar> gram_rows_;
  ForwardStep<Scalar> forward_;
  bool is_reduced_ = false, is_priced_ = false; // the latter: `gains_` are those of additions
  Scalar *tables_, *distances_, *trial_, *trial_distances_, *row_;
  Index *pivots_;                             // each row's column
  Real *energies_, *gains_, *open_, *losses_; // `open_` is 0 for chosen groups, and else 1

  SHARED_CODE Scalar *table(Index c) const { return tables_ + c * height_ * stride_; }
  SHARED_CODE const Scalar *matrix(Index c) const {
    return columns_.matrix + (first_channel_ + c) * columns_.m * n_;
  }
  // The groups' own Gram matrices, with the ridge.
  SHARED_CODE const Scalar *blocks(Index c) const {
    return columns_.blocks + (first_channel_ + c) * n_ * size_;
  }
  // The groups' distances, and after them the diagonal blocks of H.
  SHARED_CODE Scalar *distances(Index c) const { return distances_ + c * stride_ * size_; }

  SHARED_ONCE void reduce() {
    const Index rows = count * size_;
    for (Index c = 0; c < columns_.channels && !is_reduced_; ++c)
      for (Index r = 0; r < rows; ++r)
        eliminate(c, table(c) + (signals_ + r) * stride_, r + 1, rows);
    is_reduced_ = true;
  }

  // Of the only channel. A few such copies cost less than reducing all rows.
  SHARED_CODE const Scalar *reduced_row(Index place) {
    if (2 * place < count)
      reduce();
    const Scalar *row = tables_ + (signals_ + place) * stride_;
    if (is_reduced_)
      return row;
    copy(trial_, row, whole_vectors(n_ + count));
    eliminate(0, trial_, place + 1, count);
    return trial_;
  }

  // Clears `row` at the pivots of the rows from `first` to `last`, by subtracting those.
  SHARED_ONCE void eliminate(Index c, Scalar *row, Index first, Index last) {
    const Scalar *rows = table(c) + signals_ * stride_;
    for (Index i = first; i < last; i += 4) {
      const Index some = last - i < 4 ? last - i : 4;
      Scalar weights[4];
      for (Index a = 0; a < some; ++a) {
        weights[a] = -row[pivots_[i + a]];
        for (Index b = 0; b < a; ++b)
          weights[a] = weights[a] - weights[b] * rows[(i + b) * stride_ + pivots_[i + a]];
      }
      add_rows(
          row, whole_vectors(n_ + last), some, [&](Index a) { return weights[a]; },
          [&](Index a) { return rows + (i + a) * stride_; });
    }
  }

  // A row is zero beyond the slots in use, so that a loop along it need not end part way.
  SHARED_CODE static Index whole_vectors(Index length) { return (length + 7) / 8 * 8; }

  // Without the ridge. It may be made in `room`.
  SHARED_CODE const Scalar *gram_row(Index c, Index k, Scalar *room) {
    if (columns_.gram)
      return columns_.gram + ((first_channel_ + c) * n_ + k) * n_;
    return gram_rows_.row(c, matrix(c), k, is_priced_ && has_single_rows() ? gains_ : nullptr,
                          room);
  }

  SHARED_CODE bool has_single_rows() const { return size_ == 1 && columns_.channels == 1; }

  // Returns false, having done nothing, where ForwardStep does not apply.
  SHARED_CODE bool add_and_price([[maybe_unused]] Index k) {
    if constexpr (ForwardStep<Scalar>::kExists)
      if (has_single_rows() && !is_reduced_) {
        const Scalar *gram = gram_row(0, k, row_);
        misfit -= forward_.add({tables_, distances_, gains_, open_}, k, gram, blocks(0)[k], count);
        return true;
      }
    return false;
  }

  // Takes in the table's row and column `place`, the first free one.
  SHARED_CODE void sweep_in(Index c, Index place) {
    const Index k = pivots_[place], length = whole_vectors(n_ + place + 1);
    Scalar *t = table(c), *row = t + (signals_ + place) * stride_;
    copy(row, gram_row(c, k, row), n_);
    each(1, [&](Index) { row[k] = blocks(c)[k * size_ + k % size_]; });
    each(stride_ - n_,
         [=, tail = row + n_](Index i) { store(tail[i], from_real<Scalar>(Real(i == place))); });
    if (is_reduced_)
      project_out(c, row, place);
    else
      eliminate(c, row, 0, place);
    const Real weight = 1 / at_least(real_part(row[k]), Real(columns_.least_pivot));
    move_distances(distances(c), row, place + 1, -weight);
    each(length, [=](Index i) { store(row[i], row[i] * weight); });
    misfit -= energy_at(t, k) * weight;
    subtract_multiples(t, stride_, signals_ + is_reduced_ * place, k, Real(1), row, length);
  }

  // `eliminate` for reduced rows. The new part of H is taken from W's column, as in the definition.
  SHARED_CODE void project_out(Index c, Scalar *row, Index place) {
    const Scalar *rows = table(c) + signals_ * stride_;
    each(place, [&](Index i) { row_[i] = -row[pivots_[i]]; });
    add_rows(
        row, n_, place, [&](Index i) { return row_[i]; },
        [&](Index i) { return rows + i * stride_; });
    each(place, [&](Index i) { row[n_ + i] = -conjugate(rows[i * stride_ + pivots_[place]]); });
  }

  // Empties the reduced row and column `place` of a table's `rows`. Returns the misfit's rise.
  SHARED_ONCE double sweep_out(Scalar *t, Scalar *distances, Index rows, Index place) {
    const Index k = n_ + place, length = whole_vectors(n_ + rows);
    copy(row_, t + (signals_ + place) * stride_, length);
    const Real weight = 1 / at_least(real_part(row_[k]), Real(1e-30));
    const Real loss = energy_at(t, k) * weight;
    subtract_multiples(t, stride_, signals_ + rows, k, weight, row_, length);
    move_distances(distances, row_, rows, weight);
    return loss;
  }

  // Of the signals' rows of `t`, in column `k`.
  SHARED_CODE Real energy_at(const Scalar *t, Index k) const {
    Real sum = 0;
    for (Index j = 0; j < signals_; ++j)
      sum += abs2(t[j * stride_ + k]);
    return sum;
  }

  // What the distances gain, the blocks of H lose.
  SHARED_ONCE void move_distances(Scalar *distances, const Scalar *row, Index rows,
                                  Real weight) const {
    add_blocks(distances, row, choices_, weight);
    add_blocks(distances + n_ * size_, row + n_, (rows + size_ - 1) / size_, -weight);
  }

  SHARED_CODE void add_blocks(Scalar *blocks, const Scalar *row, Index some, Real weight) const {
    const Index size = size_;
    if (size == 1)
      return each(some, [=](Index t) {
        store(blocks[t], blocks[t] + from_real<Scalar>(abs2(row[t]) * weight));
      });
    for (Index a = 0; a < size; ++a)
      for (Index b = a; b < size; ++b)
        each(some, [=](Index t) {
          Scalar &entry = blocks[(t * size + a) * size + b];
          entry = entry + conjugate(row[t * size + a]) * row[t * size + b] * weight;
        });
  }

  template <int kSize = 0>
  SHARED_CODE Real explained(const Scalar *values, const Scalar *block, Real least,
                             int sign) const {
    return explained_energy<kSize>(values, signals_, stride_, block, size_, least, sign);
  }

  // Each open group's gain against the residual in the first rows of `t`, into `gains_`.
  SHARED_ONCE void price_groups(const Scalar *t, const Scalar *distances, bool accumulate) {
    Real *gains = gains_, *energies = energies_;
    const Real *open = open_, least = least_;
    const Index size = size_;
    if (size > 1) {
      const int sign = int(columns_.nonnegative);
      each(choices_, [&](Index g) {
        const Scalar *values = t + g * size, *block = distances + g * size * size;
        const Real gain = kIsCpu && size == 2   ? explained<2 * kIsCpu>(values, block, least, sign)
                          : kIsCpu && size == 3 ? explained<3 * kIsCpu>(values, block, least, sign)
                                                : explained(values, block, least, sign);
        gains[g] = (accumulate ? gains[g] : 0) + open[g] * gain;
      });
      return;
    }
    if (columns_.nonnegative)
      sum_down(energies, t, stride_, signals_, n_,
               [](Scalar c) { return abs2(at_least(real_part(c), Real(0))); });
    else
      sum_down(energies, t, stride_, signals_, n_, [](Scalar c) { return abs2(c); });
    const auto gain = [=](Index g) {
      return open[g] * energies[g] / at_least(real_part(distances[g]), least);
    };
    if (accumulate)
      each(n_, [=](Index g) { gains[g] += gain(g); });
    else
      each(n_, [=](Index g) { gains[g] = gain(g); });
  }

  // A column at distance d, with correlations of energy e, can replace a row of loss L with profit
  // only if L < e(1 + √(1 − d))²/d², which is at most e(4 − 2d)/d². Leaves e in `energies_`.
  SHARED_CODE Real largest_threat() {
    sum_down(energies_, tables_, stride_, signals_, n_, [](Scalar c) { return abs2(c); });
    if (size_ > 1)
      return largest_threat_of_a_group();
    each(n_, [=, gains = gains_, energies = energies_, open = open_, distances = distances_,
              lengths = blocks(0), least = least_](Index t) {
      const Real d = at_least(real_part(distances[t]), least);
      const Real length = real_part(lengths[t]);
      gains[t] = open[t] * energies[t] * (2 * length - d) * 2 / (d * d);
    });
    return largest(gains_, n_).value;
  }

  // The same bound holds with a block's least eigenvalue as d, in units of its Gram matrix's
  // largest. Sums of the entries beside the diagonal bound both.
  SHARED_CODE Real largest_threat_of_a_group() {
    const Scalar *grams = blocks(0);
    each(choices_, [&](Index g) {
      Real energy = 0, d = Real(1e30), most = 0;
      for (Index a = 0, first = g * size_ * size_; a < size_; ++a) {
        Real low = real_part(distances_[first + a * size_ + a]);
        Real high = real_part(grams[first + a * size_ + a]);
        for (Index b = 0; b < size_; ++b) {
          const Index upper = first + at_most(a, b) * size_ + at_least(a, b);
          low -= b == a ? 0 : sqrt(abs2(distances_[upper]));
          high += b == a ? 0 : sqrt(abs2(grams[upper]));
        }
        energy += energies_[g * size_ + a], d = at_most(low, d), most = at_least(high, most);
      }
      const Real bound = energy * (2 * most - d) * 2 / (d * d);
      gains_[g] = open_[g] * (d > least_ ? bound : Real(1e30));
    });
    return largest(gains_, choices_).value;
  }

  // Returns false, and leaves no prices, if no swap gains more than `to_beat`. Most slots have
  // none, and that test needs no division, no store and no search for the best.
  SHARED_CODE bool price_row_swaps(Index slot, Real to_beat) {
    const Index stride = stride_, place = n_ + slot;
    const Scalar *t = tables_, *links = reduced_row(slot), *distances = distances_;
    const Real *energies = energies_, *open = open_, least = least_, loss = losses_[slot];
    const Real weight = 1 / real_part(links[place]);
    const Scalar *cross = t;
    Scalar factor = conjugate(t[place]) * (-2 * weight);
    if (signals_ > 1) {
      clear(row_, n_);
      add_rows(
          row_, n_, signals_, [=](Index j) { return conjugate(t[j * stride + place]); },
          [=](Index j) { return t + j * stride; });
      cross = row_;
      factor = from_real<Scalar>(-2 * weight);
    }
    const auto distance = [=](Index g) { return at_least(real_part(distances[g]), least); };
    const auto numerator = [=](Index g) {
      const Real won = real_part(links[g] * conjugate(factor * cross[g])) + energies[g];
      return open[g] * (won - distance(g) * loss);
    };
    const auto denominator = [=](Index g) { return distance(g) + abs2(links[g]) * weight; };
    const auto excess = [=](Index g) {
      return at_least(numerator(g) - to_beat * denominator(g), Real(0));
    };
    if (!(total<Real>(n_, excess) > 0))
      return false;
    each(n_, [=, gains = gains_](Index g) { gains[g] = numerator(g) / denominator(g); });
    return true;
  }

  SHARED_CODE void price_group_swaps(Index slot) {
    for (Index c = 0; c < columns_.channels; ++c) {
      drop_from_a_copy(slot, c);
      price_groups(trial_, trial_distances_, c > 0);
    }
    each(choices_, [gains = gains_, loss = losses_[slot]](Index g) { gains[g] -= loss; });
  }

  // The copy, in `trial_`, holds nothing but the slot and the residual.
  SHARED_CODE void drop_from_a_copy(Index slot, Index c) {
    reduce();
    for (Index i = 0; i < signals_ + size_; ++i) {
      const Scalar *from = table(c) + (i < signals_ ? i : i + slot * size_) * stride_;
      copy(trial_ + i * stride_, from, n_);
      clear(trial_ + i * stride_ + n_, stride_ - n_);
      copy(trial_ + i * stride_ + n_, from + n_ + slot * size_, size_);
    }
    copy(trial_distances_, distances(c), (n_ + size_) * size_);
    for (Index a = 0; a < size_; ++a)
      sweep_out(trial_, trial_distances_, size_, a);
  }
};

} // namespace mmv
