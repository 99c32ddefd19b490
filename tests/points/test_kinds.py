"""What real frames hold beside plain stars on a plain sky."""

import re

import numpy as np
import pytest
from scipy import ndimage

from benchmarks import skies
from benchmarks.saturated import judged, saturated, with_spikes
from benchmarks.skies import FINE, binned
from deconv import deconvolve
from deconv.points.rings import Rings
from deconv.psf.detail import difference
from tests.points.fields import SKY, blob, given, lattice, observe

Y, X = (np.indices((31 * FINE,) * 2) - (31 * FINE - 1) / 2) / FINE


def unit(values):
    return values / values.sum()


def listed(data, psf="stars"):
    return deconvolve(data, psf, output={"catalog": True})


def fluxes_near(result, field, reach=3):
    """For each true star, how many rows are near it, and their flux over its own."""
    rows = result.catalog
    near = np.hypot(rows["y"] - field.places[:, :1], rows["x"] - field.places[:, 1:]) < reach
    return near.sum(axis=1), near @ rows["flux"] / field.fluxes


def test_a_star_that_bleeds_at_uneven_levels_is_one_point_with_no_moat_and_no_row_of_stars_on_its_spikes():
    case = saturated(30, 2.4, 2)
    count, flux, moat, neighbours = judged(case, binned(with_spikes(2.5)))
    assert (count, flux) == (1, pytest.approx(1, abs=0.15))
    assert moat < 3
    assert np.median(neighbours) == pytest.approx(1, abs=0.2)
    result = listed(case.data)
    assert len(result.catalog) <= len(case.field.places) + 2
    assert result.choices["saturated stars"].value == 1


def test_a_saturated_star_is_whole_across_a_bleed_that_was_taken_for_hot_columns():
    count, flux, _, _ = judged(saturated(30, 2.4, 12), binned(with_spikes(2.5)))
    assert (count, flux) == (1, pytest.approx(1, abs=0.15))


def test_a_measured_psf_has_the_wings_to_weigh_a_saturated_star_and_to_keep_its_neighbours():
    count, flux, moat, neighbours = judged(saturated(300, 2.4, 14), "stars")
    assert (count, flux) == (1, pytest.approx(1, abs=0.15))
    assert moat < 3
    assert neighbours.min() > 0.6


@pytest.mark.parametrize("over", [30, 100])
def test_stars_on_the_halo_of_a_saturated_one_are_kept_under_a_wide_psf(over):
    count, flux, moat, neighbours = judged(saturated(over, 4.0, 21), "stars")
    assert (count, flux) == (1, pytest.approx(1, abs=0.15))
    assert moat < 3
    assert neighbours.min() > 0.6


@pytest.mark.parametrize(("over", "count"), [(30, 0), (300, 1)])
def test_only_a_star_whose_glare_may_hide_others_gets_a_warning(over, count):
    case = saturated(over, 4.0, 4)
    said = [text for text in listed(case.data).warnings if "over the full well" in text]
    assert len(said) == count
    for text in said:
        x, y = map(int, re.search(r"x=(\d+) y=(\d+)", text).groups())
        assert (y, x) == pytest.approx(case.field.places[0], abs=3)


def test_rays_hold_a_spike_and_no_star():
    rings = Rings(np.array([60.2, 59.7]), 60, (121, 121))
    y, x = np.indices(rings.distances.shape) - rings.centre[:, None, None] + [[[s.start]] for s in rings.box]
    spike = 1e4 * np.exp(-((0.8 * y + 0.6 * x) ** 2) / 4) / np.maximum(rings.distances, 1) ** 2
    star = 50 * np.exp(-((y - 21) ** 2 + (x - 20) ** 2) / 3)
    rays = rings.along_rays(spike + star, np.ones(y.shape, bool), 3.0)
    middle = np.abs(rings.distances - 32) < 14
    assert np.abs(rays - spike)[middle].max() < 0.1 * spike[middle].max()


def test_a_bright_star_under_a_thin_psf_is_no_cosmic_ray():
    psf = unit(np.exp(-((Y / 0.45) ** 2 + (X / 2.0) ** 2) / 2))
    field = observe(64, [(30.3, 33.7)], [1e5], psf=psf)
    assert field.kept(deconvolve(field.data, binned(psf)).image) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    "psf",
    [
        unit(np.exp(-(((np.hypot(Y, X) - 3.5) / 1.2) ** 2) / 2)),
        ndimage.uniform_filter1d(skies.seeing(2.6, 31)(1, 1), 9 * FINE, mode="constant"),
        lambda at: unit(
            sum(
                np.exp(-((Y - t * (at[0] - 60) / 25) ** 2 + (X - t * (at[1] - 60) / 25) ** 2) / 3.2)
                * (1.1 - t)
                for t in np.linspace(0, 1, 5)
            )
        ),
    ],
    ids=["rings", "trails", "coma"],
)
def test_odd_stars_give_their_own_psf_and_one_point_each(psf):
    field = observe(120, lattice(120), [6e4, 2e5], psf=psf)
    counts, fluxes = fluxes_near(listed(field.data), field, 6)
    assert np.mean(counts == 1) > 0.9
    assert np.median(fluxes) == pytest.approx(1, abs=0.1)
    assert np.std(fluxes) < 0.05


def test_points_on_a_lumpy_background_keep_their_flux():
    lumps = 60 / FINE**2 * np.exp(0.7 * skies.clouds(np.random.default_rng(1), 120, 3.4, 40))
    field = observe(120, lattice(120), [1e4, 3e4], lumps)
    assert np.median(fluxes_near(listed(field.data), field)[1]) == pytest.approx(1, abs=0.1)


def test_a_satellite_trail_is_no_row_of_stars_and_keeps_its_light():
    y, x = np.indices((96 * FINE,) * 2) / FINE
    field = observe(96, lattice(96), [2e4, 8e4], 60 * (np.abs(y - 0.1 * x - 43) < 0.4))
    result = listed(field.data)
    assert len(result.catalog) <= len(field.places) + 1
    assert np.sum(result.image[42:55] - SKY) == pytest.approx(np.sum(field.smooth[42:55] - SKY), rel=0.15)


def test_smoothed_noise_gives_no_false_stars_and_no_worms():
    field = observe(96, lattice(96, 48), [5e4])
    data = ndimage.gaussian_filter(field.data, 0.8)
    result = listed(data, ndimage.gaussian_filter(given(), 0.8))
    assert len(result.catalog) == 4
    assert np.std(result.image[38:58]) < 0.5 * np.std(data[38:58])
    assert not result.warnings


def test_a_dark_defect_changes_nothing_far_from_it():
    field = observe(96, lattice(96), [2e3, 5e4])
    spoilt = field.data.copy()
    spoilt[45:51, :7] = 0
    clean, result = (deconvolve(data, given()).image for data in (field.data, spoilt))
    is_sky = (np.min([field.radii(k) for k in range(16)], axis=0) > 3) & (np.arange(96) > 30)
    assert np.abs(result - clean)[is_sky].max() < 0.3 * np.sqrt(SKY)


def test_a_large_halo_leaves_no_patches_and_faint_sources_do_not_fade():
    field = observe(120, lattice(120), [900, 900, 6e4], blob(120, (55, 70), 30, 1.5e6))
    image = deconvolve(field.data, given()).image
    is_far = np.min([field.radii(k) for k in range(25)], axis=0) > 6
    assert np.abs((image - field.smooth) / np.sqrt(field.smooth))[is_far].max() < 1.5
    assert np.median(field.kept(image)[field.fluxes < 1e3]) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("sampling", "seed"), [(1.3, 2), (1.6, 0), (1.6, 3), (2.2, 0)])
def test_a_measured_psf_grows_no_cusp_and_its_ring_is_no_ring_of_stars(sampling, seed):
    psf = skies.diffraction(sampling)(1, 1)
    field = observe(96, lattice(96), [3e4, 2e5], psf=psf, seed=seed)
    result = listed(field.data)
    assert difference(result.psf.mean, binned(psf)) < 0.12
    assert len(result.catalog) <= len(field.places) + 3
    assert fluxes_near(result, field)[1] == pytest.approx(1, abs=0.05)


def test_stars_at_the_diffraction_limit_give_their_psf():
    field = observe(96, lattice(96), [3e4, 2e5], psf=skies.diffraction(1.6)(1, 1))
    counts, fluxes = fluxes_near(listed(field.data), field)
    assert np.mean(counts == 1) > 0.9
    assert np.median(fluxes) == pytest.approx(1, abs=0.15)


def test_galaxies_do_not_turn_blocky():
    light = sum(
        blob(96, place, sigma, 1e5)
        for place, sigma in zip(lattice(96), np.geomspace(1.5, 4, 16), strict=True)
    )
    assert (
        deconvolve(observe(96, np.empty((0, 2)), 1.0, light).data, given()).choices["prior"].value
        == "hessian"
    )


def test_a_difference_image_lists_its_negative_sources():
    field = observe(96, lattice(96), [4e3, 2e4])
    signs = np.where(np.arange(96) < 48, 1, -1)
    data = (field.data - SKY) * signs + np.random.default_rng(1).normal(0, 10, (96, 96))
    fluxes = fluxes_near(listed(data, given()), field)[1]
    np.testing.assert_allclose(fluxes, signs[field.places[:, 1].astype(int)], atol=0.1)


def test_a_coloured_galaxy_on_an_unnamed_mosaic_is_not_broken_into_points():
    field = observe(120, lattice(120), [2e4, 8e4], blob(120, (48, 48), 4, 2e6))
    y, x = np.indices(field.data.shape) % 2
    galaxy = np.hypot(*(np.indices(field.data.shape) - 48)) < 14
    data = field.data + 60 * (y == x) + 0.25 * (y - x) * (field.smooth - SKY)
    rows = listed(data).catalog
    assert np.count_nonzero(galaxy[rows["y"].astype(int), rows["x"].astype(int)]) <= 2


def test_a_stretched_frame_gets_a_warning():
    data = observe(144, lattice(144, 18), np.geomspace(2e3, 1e6, 11)).data
    assert any("not linear" in text for text in deconvolve(np.arcsinh((data - SKY) / 100), "stars").warnings)


def test_scattered_bad_pixels_leave_the_noise_as_it_is():
    rng = np.random.default_rng(2)
    data = np.where(rng.random((96, 96)) < 0.2, np.nan, rng.normal(50, 3, (96, 96)))
    assert deconvolve(data - 50, given()).choices["noise"].value["sigma"] == pytest.approx(3, rel=0.07)


def test_a_source_that_moves_between_joint_frames_is_named_as_such():
    field = observe(96, lattice(96), [3e4, 9e4])
    frames = [
        observe(96, field.places, field.fluxes, blob(96, (48, x), 2.5, 4e4), seed=x).data
        for x in (40, 48, 56)
    ]
    said = deconvolve(frames, given(), joint=True).warnings
    assert any("moved" in text or "moves" in text for text in said)
    assert not any("PSF is wrong" in text for text in said)


def filled_in(data, level):
    """As a pipeline mends clipped pixels: each row by itself, from what lies beside them."""
    data, bad = data.copy(), ndimage.binary_dilation(data > level, np.ones((1, 3)))
    for number, (row, own) in enumerate(zip(data, bad, strict=True)):
        if own.any():
            along = np.interp(np.flatnonzero(own), np.flatnonzero(~own), row[~own])
            row[own] = along * (1.15 if number % 2 else 0.85)
    return data


def test_a_core_that_was_filled_in_row_by_row_is_one_flagged_point():
    places = lattice(120)
    field = observe(120, places, np.where(np.arange(len(places)) == 12, 2e7, 1.5e5))
    result = listed(filled_in(field.data, 6e4), given())
    counts, fluxes = fluxes_near(result, field, 6)
    assert (counts[12], fluxes[12]) == (1, pytest.approx(1, abs=0.25))
    assert result.choices["saturated stars"].value == 1
