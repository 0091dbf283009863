"""Every tuned constant of the adaptive method and its estimates. benchmarks/fit.py refits them.

Lengths called "widths" are multiples of the PSF's σ (its FWHM over 2.355) along each axis.
"""

from dataclasses import dataclass


@dataclass
class Tuning:
    # The background. Each of the first three pairs is where a share begins, and where it is 1.
    photon_growth: tuple[float, float] = (0.5, 2.0)  # of the variance over the image's range
    empty_median: tuple[float, float] = (0.35, 0.2)  # of that range
    plateau_rise: tuple[float, float] = (2.0, 0.7)  # of the darkest levels, over the noise
    haze_per_rise: tuple[float, float] = (0.4, 1.2)  # for a PSF without haze, and all haze
    sparse_haze: float = 0.25  # of the mean light, what a PSF that is all haze spreads everywhere
    shot_noise_end: float = 0.9  # of the way down to the level without any variance
    unbounded_drop: float = 0.3  # of the median's height, where nothing is dark

    # The noise and the spectrum.
    most_contrast: float = 1.0  # the variance of a specimen's texture, over its mean squared
    most_textured: float = 0.75  # of the variance's growth, what may be put down to texture
    noise_variances: tuple[float, ...] = (0.3, 0.7, 1.5)  # in pixels², of filters that colour noise
    widest_noise: float = 0.35  # of the PSF's variance; wider noise cannot be told from the scene
    largest_psf_error: float = 0.04
    colour_evidence: float = 0.015  # log-likelihood per frequency that those two must gain
    most_unexplained: float = 0.12  # that gain, on real images with their true PSFs
    largest_change: float = 3.0  # of brightness, that reused estimates bear

    # The dense solver's prior, relative to the Wiener filter that the spectrum gives.
    strength: float = 1.35
    gradient_factor: float = 2.0
    extra_gradient: float = 0.25  # without any, the scene beyond the border runs away
    extra_gradient_power: float = 4.0  # by which that falls as the blur matters less
    extra_hessian: float = 0.01
    p_for_photons: float = 0.75  # there, brightness already tells much of where the detail is
    p_otherwise: float = 0.55
    p_for_denoising: float = 1.2  # a low p would turn gentle slopes into stairs
    least_power: float = 0.5  # of the intensity, under photon noise
    power_per_slope: float = 0.25  # and its growth with the slope of detail against intensity
    steepest_slope: float = 1.5
    energy_floor: float = 0.003
    intensity_floor: float = 0.016

    # What is allowed for errors in the PSF and in the noise's estimate.
    haze_error: float = 0.04  # how well a PSF's faint surround is ever known
    axial_weight: float = 0.75  # of the penalty on slabs, in units of the model error
    quiet_noise: float = 0.7  # of the quietest places' variance, what is surely noise
    least_dark_variance: float = 0.1  # of that at the darkest level

    # The dense solver's steps.
    iterations: int = 15
    hazy_iterations: int = 35  # are added for a PSF that is all haze
    haze_power: float = 6.0  # by which they fall with less
    spotty_iterations: int = 24  # are added for bright spots
    spotty_skew: tuple[float, float] = (0.3, 0.6)  # of the detail, over which they come in
    reweigh_every: int = 3
    reweigh_damping: float = 0.5  # the share of the prior's old weights that is kept
    damped_from: int = 9  # the iteration; before it, the first guess's weights are best forgotten
    relaxation: float = 1.92
    data_rho: float = 0.05
    volume_data_rho: float = 0.032  # lower, as so much of a volume's grid is margin
    prior_rho: float = 0.7  # this and the next two are in units of the prior's weight
    bound_rho: float = 0.08
    first_guess: float = 5.0  # oversmoothed, so that noise does not pass for edges
    bound_give: float = 4.0  # how far the bound yields where the image is below the background

    # When a solve has converged.
    tolerance: float = 0.009  # where the dense solver's steps were larger, more often helped
    sparse_tolerances: float = 5.0  # by which the sparse solver's χ² may still fall
    minor_share: float = 0.3  # a solver with less cannot change much

    # The sparse solver.
    pull: float = 0.8  # towards the local mean, in standard deviations of the data's own pull
    pull_fading: float = 0.7  # the power by which that falls with the signal-to-noise ratio
    fading_start: float = 10.0
    tail: float = 0.45  # from 0 for an entropy to 1 for an exponential prior
    diffuse_share: float = 0.6  # of the light at the start
    diffuse_widths: float = 2.0
    mean_widths: float = 3.0
    level_widths: float = 1.5
    mean_floor: float = 0.02  # of the read noise
    headroom: float = 3.0  # read noises, by which peaks are expected above the local mean
    least_coverage: float = 0.03  # keeps the steps finite in the margin

    # The choice between the two solvers.
    # Each pair is where a share begins to rise from 0, and where it reaches 1.
    bright_skew: tuple[float, float] = (0.12, 0.3)  # of the detail, for spots and lines
    photons: tuple[float, float] = (10.0, 40.0)  # within a PSF's width
    least_share: float = 0.12  # a solver with less is not worth running
    thinness: tuple[float, float] = (0.27, 0.6)
    followed_thinness: tuple[float, float] = (0.12, 0.2)
    thinness_per_skew: float = 0.12  # dim spots are thinner than the pilot can show
    thin_widths: float = 2.0
    blob_widths: tuple[float, float] = (0.7, 1.4)  # between which detail counts as spots and lines
    least_broad_power: float = 0.01  # of the PSF, for broad patterns to count

    # The sparse solver's trials.
    spot_sizes: tuple[float, ...] = (0.55, 0.0, 0.8)  # in pixels, the usual one first
    unusual_size: float = 2.5  # how unlikely the others are, as a logarithm
    size_evidence: float = 4.0  # the same, for each standard error by which one predicts worse
    usual_iterations: float = 30.0  # for a PSF with a σ of one pixel
    iterations_power: float = 0.55  # of that σ
    iterations_spread: float = 0.35  # of their logarithm
    iterations_evidence: float = 2.5
    hidden_share: float = 0.3
    settled_evidence: float = 1.0  # a smaller gain between two checks ends a trial
    hopeless_falls: float = 1.0  # by which a trial may trail the best before it is given up
    explained_chi2: float = 1.25  # for each hidden pixel; any more is a fault of the model
    misfit_margin: float = 0.06  # of that fault: smaller gains only fit the fault
    least_tried_share: float = 0.1  # with less, the usual values are good enough

    # Smoothing along thin structures.
    slope_widths: float = 0.5
    direction_widths: float = 2.0
    direction_depth: float = 0.5  # of that, along z
    along_widths: float = 2.5  # for a straight line
    straightness_power: float = 6.0  # of the coherence, by which that falls
    shortest: float = 0.5  # of it
    visible_chi2: float = 3.5  # the change, over the fitted noise, that is half refused
    coherence_power: float = 2.5  # only clear lines are followed
    evenness_power: float = 0.7  # by which that grows as the coherence nears 1
    least_unevenness: float = 0.02

    # Grain in empty areas. The first three pairs run from no limit to the full one.
    narrow_psf: tuple[float, float] = (1.1, 0.85)  # σ in pixels
    clear_psf: tuple[float, float] = (0.5, 0.3)  # the share of its light that is haze
    empty_detail: tuple[float, float] = (0.6, 0.3)  # of the typical detail
    grain_pixels: tuple[float, float] = (2.0, 4.0)  # the σ that grain is below, and judged over

    # Spots that are left in the residual.
    spot_thresholds: tuple[float, float] = (3.7, 4.7)  # with many spots, and with none
    spot_ramp: float = 2.0  # around the threshold, over which a spot is put back more and more
    spot_caution: float = 2.0  # the power of that share, as a false spot is worse than a dim one
    counted_sigmas: tuple[float, float] = (3.0, 3.6)  # from which noise is counted, and spots
    chance_excess: float = 1.5  # of peaks over pits, in its own standard deviations
    spot_spread: float = 2.0  # of the faint spots' significances
    least_unrest: float = 0.6  # the variance of the residual's peaks; a fit takes up some noise
    spot_surround_widths: float = 5.0
    spot_context_widths: float = 10.0
    spot_context_depth: float = 0.3  # of that, along z
    spot_widths: float = 0.7

    # Conserving light.
    light_pixels: float = 2.0  # σ beyond the blur
    light_floor: float = 0.02  # in units of the noise


TUNING = Tuning()
