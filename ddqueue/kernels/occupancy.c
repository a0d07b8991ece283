/* The occupancy g of a level's states, which solves  (diagonal + leak) g[j] = starts[j] + Σ g[i] share[i,j].
 *
 * That is the transposed system, so a row pushes its value along its entries. Every term is positive. */

#include "level.h"

/* Adds share[i,j] · g[i] to arrivals[j], over one triangle of a slice. */
INLINE void push(const Level *level, const int32_t *triangle, int64_t slice, Floats occupancy, float *arrivals)
{
    EACH_STEP_IN(triangle, slice) {
        const Floats flows = FLOATS(level->shares, slot) * occupancy;
        const int32_t run = level->runs[(uint64_t)slot / SLICE];
        if (run >= 0) FLOATS(arrivals, run) += flows;
        else for (int lane = 0; lane < SLICE; lane++) arrivals[level->columns[slot + lane]] += flows[lane];
    }
}

/* What the present occupancy sends to other ranks' states, in the ghosts of `arrivals`. The rest is left zero. */
CLONED void push_to_ghosts(const Level *given, float arrivals[given->width])
{
    const Level copy = *given, *level = &copy;
    const unsigned mode = flush_subnormals();
    memset(arrivals, 0, level->width * sizeof *arrivals);
    EACH_SLICE(level) push(level, level->lower, slice, OWN(level->occupancy), arrivals);
    memset(arrivals, 0, level->slices * SLICE * sizeof *arrivals);
    restore_subnormals(mode);
}

/* One slice of a sweep that pushes along `triangle` into `arrivals`. The slice's rows may push to each other. */
INLINE void relax(const Level *level, const int32_t *triangle, int64_t slice, Floats known, Floats inverse, float *arrivals)
{
    Floats pushed = {0}, occupancy = {0};
    for (int pass = 0; pass < level->passes[slice]; pass++, pushed = occupancy) {
        occupancy = (known + OWN(arrivals)) * inverse;
        push(level, triangle, slice, occupancy - pushed, arrivals);
    }
    OWN(level->occupancy) = occupancy;
}

/* Symmetric Gauss-Seidel, backward first. `sources` are the starts and the arrivals from other ranks, or none for ones.
 * It uses the cycle's vectors as work space. */
CLONED void sweep_occupancy(const Level *given, const float sources[given->width] /* or NULL */, float leak)
{
    const Level copy = *given, *level = &copy;
    const unsigned mode = flush_subnormals();
    float *from_earlier = memset(level->x, 0, level->width * sizeof(float)), *inverses = level->late_change;
    float *from_later = memset(level->change, 0, level->width * sizeof(float));
    const Floats ones = (Floats){0} + 1;
    EACH_SLICE(level) push(level, level->upper, slice, OWN(level->occupancy), from_earlier);
    for (int64_t slice = level->slices - 1; slice >= 0; slice--) {
        Floats diagonal = ones;
        if (sources) diagonal = row_sums(level, slice);
        const Floats known = (sources ? OWN(sources) : ones) + OWN(from_earlier);
        relax(level, level->lower, slice, known, OWN(inverses) = 1 / (diagonal + leak), from_later);
        OWN(from_earlier) = (Floats){0};
    }
    EACH_SLICE(level)
        relax(level, level->upper, slice, (sources ? OWN(sources) : ones) + OWN(from_later), OWN(inverses), from_earlier);
    restore_subnormals(mode);
}

/* Sets the coarse level's occupancy to the sums, and each state's weight to its share of its aggregate's. */
CLONED void weigh_by_occupancy(const Level *given)
{
    const Level copy = *given, *level = &copy;
    float *restrict totals = memset(level->coarse->occupancy, 0, level->coarse->rows * sizeof(float));
    for (int64_t i = 0; i < level->rows; i++) totals[level->aggregates[i]] += level->occupancy[i];
    EACH_SLICE(level) OWN(level->weights) = OWN(level->occupancy) / gather(totals, level->aggregates + slice * SLICE);
    for (int64_t i = level->rows; i < level->slices * SLICE; i++) level->weights[i] = 0;
}

/* Shares out the coarse level's occupancy, which has been improved, by those weights. */
CLONED void spread_occupancy(const Level *given)
{
    const Level copy = *given, *level = &copy;
    EACH_SLICE(level)
        OWN(level->occupancy) = OWN(level->weights) * gather(level->coarse->occupancy, level->aggregates + slice * SLICE);
}

/* Of two opposite flows g[i] share[i,j] and g[j] share[j,i], takes the part `discount` of their mean off both, but
 * no more than the part `most` of the smaller. With `sites`, only between states at different sites. */
CLONED void discount_diffusion(const Level *given, const float sites[given->width] /* or NULL */, float discount, float most)
{
    const Level copy = *given, *level = &copy;
    const unsigned mode = flush_subnormals();
    EACH_SLICE(level) EACH_STEP_IN(level->lower, slice) {
        const Floats ratios = sources(level, level->occupancy, slot) / OWN(level->occupancy);
        const Floats own = FLOATS(level->shares, slot), opposite = gather(level->shares, level->mirrors + slot);
        const Floats back = opposite * ratios;
        Floats cut = smaller_floats(discount / 2 * (own + back), most * smaller_floats(own, back));
        cut = where(cut > 0, cut);
        if (sites) cut = where(sources(level, sites, slot) != OWN(sites), cut);
        const Floats left = opposite - where(cut > 0, cut / ratios);
        FLOATS(level->shares, slot) = own - cut;
        for (int lane = 0; lane < SLICE; lane++) level->shares[level->mirrors[slot + lane]] = left[lane];
    }
    restore_subnormals(mode);
}
