/* Reads lines of plain numbers, several times faster than numpy.loadtxt. It gives up at anything unusual. */

#include <stdint.h>
#include <stdlib.h>

static const double POWERS[] = {1e0,  1e1,  1e2,  1e3,  1e4,  1e5,  1e6,  1e7,  1e8,  1e9,  1e10, 1e11,
                                1e12, 1e13, 1e14, 1e15, 1e16, 1e17, 1e18, 1e19, 1e20, 1e21, 1e22};

static int is_digit(char letter) { return letter >= '0' && letter <= '9'; }

static const char *skip_blanks(const char *at) {
    while (*at == ' ' || *at == '\t') at++;
    return at;
}

/* Returns the end of the decimal number at `begin`, or NULL if there is none. */
static const char *number(const char *begin, double *value) {
    const char *at = begin + (*begin == '-' || *begin == '+');
    uint64_t digits = 0;
    int64_t scale = 0;
    int seen = 0, point = 0, exact = 1;
    for (; is_digit(*at) || (*at == '.' && !point); at++) {
        if (*at == '.') {
            point = 1;
        } else if (digits < 900000000000000) {
            digits = 10 * digits + (uint64_t)(*at - '0');
            scale -= point;
            seen = 1;
        } else {
            exact &= *at == '0';
            scale += !point;
        }
    }
    if (!seen) return NULL;
    if (*at == 'e' || *at == 'E') {
        int negative = *++at == '-', exponent = 0;
        at += *at == '-' || *at == '+';
        if (!is_digit(*at)) return NULL;
        for (; is_digit(*at); at++)
            if ((exponent = 10 * exponent + (*at - '0')) > 9999) return NULL;
        scale += negative ? -exponent : exponent;
    }
    /* One operation on two exact doubles is rounded correctly (Clinger 1990). */
    if (exact && scale >= -22 && scale <= 22) {
        double size = scale < 0 ? (double)digits / POWERS[-scale] : (double)digits * POWERS[scale];
        *value = *begin == '-' ? -size : size;
        return at;
    }
    char *end;
    *value = strtod(begin, &end);
    /* In a locale with a decimal comma, strtod stops early. */
    return end == at ? at : NULL;
}

/* Fills `table`, which has room for every line of `text`, with `columns` numbers a line, and returns the
   number of rows, or -1. With `named`, a line may end in a word. The text ends at a zero byte. */
int64_t read_table(const char *text, int64_t columns, int64_t named, double *table) {
    int64_t rows = 0;
    for (const char *at = skip_blanks(text); *at; at = skip_blanks(at + (*at == '\n'))) {
        if (*at == '\n') continue;
        for (int64_t column = 0; column < columns; column++) {
            at = number(at, table++);
            if (!at || (*at && *at != ' ' && *at != '\t' && *at != '\n')) return -1;
            at = skip_blanks(at);
        }
        if (named && (unsigned char)*at >= 'A') {
            while ((unsigned char)*at > ' ') at++;
            at = skip_blanks(at);
        }
        if (*at && *at != '\n') return -1;
        rows++;
    }
    return rows;
}
