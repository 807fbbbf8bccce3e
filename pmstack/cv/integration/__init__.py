"""Integrated leave-one-out: quadrature where a unit moves the posterior most, and sampling else.

With π the posterior, π₋ᵢ the same without unit i's terms, and any fixed direction d,

    qᵢ(θ) = ∫ π(θ + t d) dt / ∫ π₋ᵢ(θ + t d) dt    and    p(yᵢ | y₋ᵢ) = 1 / E_π[1 / qᵢ(θ)].

That holds for every d, and a good one makes qᵢ nearly constant. Integrating out a point's own
random effect (Vehtari et al., 2016; Li et al., 2016) is the case where d is that effect's axis.
"""

from pmstack.cv.integration.search import Lines, Search, SettledUnits
