/* Builds a chain's rows, cuts them down, and follows them (chain/assembly.py, chain.py and reach.py).
 * Row i lists the states that lead to state i. Columns from `rows` on are other ranks' states. */

#include <stdbool.h>
#include <stdint.h>

/* From tables with a line for each step and a column for each state, writes the entries with a positive rate
 * state by state, and how many have been written after each state. */
void pack_rows(int64_t steps, int64_t rows, const int64_t step_sources[steps * rows],
               const double step_rates[steps * rows], int64_t ends[rows], int64_t sources[steps * rows],
               double rates[steps * rows])
{
    int64_t count = 0;
    for (int64_t row = 0; row < rows; row++) {
        for (int64_t at = row; at < steps * rows; at += rows) {
            sources[count] = step_sources[at], rates[count] = step_rates[at];
            count += step_rates[at] > 0;
        }
        ends[row] = count;
    }
}

/* Copies the rows and columns whose new number is not negative, with those numbers as the columns. */
void keep_states(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                 const double rates[pointers[rows]], const int32_t numbers[rows], int32_t *kept_pointers,
                 int32_t kept_columns[pointers[rows]], double kept_rates[pointers[rows]])
{
    int32_t count = *kept_pointers++ = 0;
    for (int64_t row = 0; row < rows; row++) {
        if (numbers[row] < 0) continue;
        for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) {
            kept_columns[count] = numbers[columns[entry]], kept_rates[count] = rates[entry];
            count += numbers[columns[entry]] >= 0;
        }
        *kept_pointers++ = count;
    }
}

/* Sweeps in the order of memory, up and down in turn, are far quicker than a search, and often leave it nothing. */
#define SWEEPS 4

/* Marks every column that a path through the rows leads to from a marked row. Rows that are `done` were followed
 * by an earlier call. */
void push_marks(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]],
                bool marked[rows], bool done[rows], int32_t stack[rows])
{
    for (int sweep = 0; sweep < SWEEPS; sweep++) {
        bool idle = true;
        for (int64_t k = 0; k < rows; k++) {
            const int64_t row = sweep % 2 ? rows - 1 - k : k;
            if (marked[row] == done[row]) continue;
            done[row] = true, idle = false;
            for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) marked[columns[entry]] = true;
        }
        if (idle) return;
    }
    for (int32_t first = 0; first < rows; first++) {
        if (marked[first] == done[first]) continue;
        int64_t height = 0;
        stack[height++] = first;
        while (height) {
            const int32_t row = stack[--height];
            done[row] = true;
            for (int32_t entry = pointers[row]; entry < pointers[row + 1]; entry++) {
                const int32_t column = columns[entry];
                /* The scan is yet to come to the later rows. */
                if (!marked[column] && column < first) stack[height++] = column;
                marked[column] = true;
            }
        }
    }
}

/* To transpose the rows and search them costs about as much as so many sweeps, or as reading each row so often. */
#define MOST_PULLS 48
#define PULLED_ROWS 3

/* Marks the rows that have a marked column, in a few sweeps. Returns whether that has left none to mark. */
bool pull_marks(int64_t rows, const int32_t pointers[rows + 1], const int32_t columns[pointers[rows]], bool marked[rows])
{
    for (int64_t sweep = 0, work = 0; sweep < MOST_PULLS && work < PULLED_ROWS * rows; sweep++) {
        int64_t added = 0, left = 0;
        for (int64_t k = 0; k < rows; k++) {
            const int64_t row = sweep % 2 ? rows - 1 - k : k;
            if (marked[row]) continue;
            int32_t entry = pointers[row];
            while (entry < pointers[row + 1] && !marked[columns[entry]]) entry++;
            if (entry < pointers[row + 1]) marked[row] = true, added++;
            else left++;
        }
        if (!added || !left) return true;
        work += left;
    }
    return false;
}
