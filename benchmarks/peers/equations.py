"""sinha_klahn as a peer's user would type it. It takes numbers, arrays or symbols alike."""

START = (1103.97, 0.0, 25.7, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)  # Africa
AIDS = 8


def slope(y, p):
    S, E, L, P, I_N, I_T, C, F, A = y
    beta_IN, beta_IT, beta_F, beta_A, chi, psi, upsilon, sigma, theta, eta = p[:10]
    alpha, rho, omega1, omega2, tau, xi, gamma, delta, mu, B_H = p[10:]
    exposed = (beta_IN * I_N + beta_IT * I_T + beta_F * F + beta_A * A) * S
    return (
        B_H * (S + E + L + P + I_N + I_T + C + F + A) + upsilon * P - exposed - mu * S,
        exposed - (chi + psi + mu) * E,
        chi * E - (eta * (xi + gamma) + mu) * L,
        psi * E - (upsilon + sigma + mu) * P,
        eta * xi * L - (omega1 + mu) * I_N,
        eta * gamma * L + sigma * P + tau * F - (alpha + rho + mu) * I_T,
        alpha * I_T - (theta + mu) * C,
        rho * I_T + theta * C - (tau + omega2 + mu) * F,
        omega1 * I_N + omega2 * F - (delta + mu) * A,
    )
