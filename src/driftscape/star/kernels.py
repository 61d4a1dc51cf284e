"""One scalar Kalman filter for each wave number, and its gradient.

The gradient in a complex number is that in its real part, plus i times that in its imaginary part.
"""

import numpy as np

from driftscape.compiled import kernel


@kernel
def filter_modes(
    columns: np.ndarray, factors: np.ndarray, variances: np.ndarray, noise: np.ndarray, gaps: np.ndarray, loci: float
) -> tuple[float, np.ndarray, np.ndarray, np.ndarray, float]:
    """Filter complex ``columns`` (modes, times, columns); ``gaps`` holds the generations before each time.

    Returns one locus's log-determinant and the whitened innovations; then the gradients in ``factors``,
    ``variances`` and the noise of ``-(loci * log-determinant + sum of squared innovations) / 2``.
    """
    modes, times, count = columns.shape
    white, log_determinant = np.empty_like(columns), 0.0
    by_factors, by_variances, by_noise = np.zeros(modes, np.complex128), np.zeros(modes), 0.0
    states, by_state = np.zeros((times + 1, count), np.complex128), np.zeros(count, np.complex128)
    carries, slopes = np.zeros(times, np.complex128), np.zeros(times, np.complex128)
    spreads, ahead = np.empty(times + 1), np.empty(times)
    for k in range(modes):
        spreads[0] = variance = variances[k]
        for t in range(times):
            if t:
                before = factors[k] ** (gaps[t] - 1) if gaps[t] > 1 else 1.0 + 0j
                carries[t], slopes[t] = before * factors[k], gaps[t] * before
            ahead[t] = variance + (carries[t].real ** 2 + carries[t].imag ** 2) * (spreads[t] - variance)
            total = ahead[t] + noise[t]
            gain, scale = ahead[t] / total, 1 / np.sqrt(total)
            for c in range(count):
                predicted = carries[t] * states[t, c]
                error = columns[k, t, c] - predicted
                white[k, t, c], states[t + 1, c] = error * scale, predicted + gain * error
            spreads[t + 1] = gain * noise[t]
            log_determinant += np.log(total)
        by_state[:], by_spread = 0, 0.0
        for t in range(times - 1, -1, -1):
            total = ahead[t] + noise[t]
            gain, root = ahead[t] / total, np.sqrt(total)
            by_gain, squares, by_carry = by_spread * noise[t], 0.0, 0j
            for c in range(count):
                error = white[k, t, c] * root
                by_gain += (by_state[c].conjugate() * error).real
                squares += error.real**2 + error.imag**2
                by_predicted = (1 - gain) * by_state[c] + error * (1 / total)
                by_carry += by_predicted * states[t, c].conjugate()
                by_state[c] = carries[t].conjugate() * by_predicted
            by_total = (squares / total - loci) / (2 * total) - by_gain * gain / total
            by_ahead, kept = by_gain / total + by_total, carries[t].real ** 2 + carries[t].imag ** 2
            by_noise += by_spread * gain + by_total
            by_factors[k] += (by_carry + 2 * carries[t] * by_ahead * (spreads[t] - variance)) * slopes[t].conjugate()
            by_variances[k] += by_ahead * (1 - kept)
            by_spread = by_ahead * kept
    return log_determinant, white, by_factors, by_variances, by_noise
