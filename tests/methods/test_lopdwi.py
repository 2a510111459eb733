import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, signal
from scipy.spatial.transform import Rotation

from dmrinoise import pipeline
from dmrinoise.compute.job import Job
from dmrinoise.dmri.scheme import Scheme
from dmrinoise.errors import InputError
from dmrinoise.methods.lopdwi import LopDwi, filters, paths, spirals
from dmrinoise.noise.model import NoiseOptions


def shuffled(count, seed=0):
    rng = np.random.default_rng(seed)
    return rng.permutation(spirals.even_spiral(count)) * rng.choice([-1, 1], (count, 1))


def scheme_of(directions, b0s=2, bvalue=1500):
    bvals = [0] * b0s + [bvalue] * len(directions)
    return Scheme.from_table(bvals, np.vstack([np.zeros((b0s, 3)), directions]))


def fibres(scheme, s0=30, shape=(7, 6, 5), seed=0):
    """One fibre in each voxel, unrelated to its neighbours'."""
    axes = Rotation.random(int(np.prod(shape)), random_state=seed).apply([0, 0, 1])
    diffusivity = 3e-4 + 1.2e-3 * (axes @ scheme.bvecs.T) ** 2
    return s0 * np.exp(-scheme.bvals * diffusivity).reshape(*shape, -1)


def with_noise(clean, coils=0, seed=1):
    noise = np.random.default_rng(seed).normal(size=(max(2 * coils, 1), *clean.shape))
    noise[0] += clean
    return np.linalg.norm(noise, axis=0) if coils else noise[0]


def run(series, scheme, cutoff=None, coils=0, sigma=1.0, threads=1):
    result = np.array(series, np.float32, order="C")
    with Job(threads) as job:
        pipeline.denoise(result, scheme, LopDwi(cutoff), NoiseOptions(sigma, coils), job, None)
    return result, job


def rms(values):
    return np.sqrt(np.mean(values**2))


@pytest.mark.parametrize("count", [12, 82, 500])
def test_even_spiral_has_steps_as_long_as_the_gap_between_its_turns(count):
    x, y, z = spirals.even_spiral(count).T
    polar = np.arccos(z)

    def length(slope, end):
        return integrate.quad(lambda t: np.hypot(1, slope * np.sin(t)), 0, end)[0]

    slope = optimize.brentq(lambda m: length(m, np.pi) / (2 * count) - 2 * np.pi / m, 1, 100)
    reached = [length(slope, end) for end in polar]
    np.testing.assert_allclose(reached, (np.arange(count) + 0.5) * 2 * np.pi / slope, rtol=1e-6)
    np.testing.assert_allclose(x + 1j * y, np.sin(polar) * np.exp(1j * slope * polar), atol=1e-6)


def test_uneven_spiral_of_the_paper_turns_by_twenty_degrees():
    x, y, z = spirals.uneven_spiral(82).T
    np.testing.assert_allclose(np.degrees(np.diff(np.unwrap(np.arctan2(y, x)))), 20)
    np.testing.assert_allclose(np.degrees(np.diff(np.arccos(z))), 90 / 82)
    assert z.min() > 0


@given(st.integers(12, 400), st.integers(0, 1000), st.booleans(), st.booleans())
def test_a_spiral_is_recognised_however_it_is_turned_or_signed(count, seed, even, backwards):
    rng = np.random.default_rng(seed)
    spiral = (spirals.even_spiral if even else spirals.uneven_spiral)(count)
    turned = Rotation.random(random_state=seed).apply(spiral) * rng.choice([-1, 1], (count, 1))
    assert spirals.is_spiral(turned[::-1] if backwards else turned)
    assert not spirals.is_spiral(rng.permutation(turned))


@pytest.mark.parametrize("count", [20, 64, 200])
def test_tables_that_climb_without_winding_are_not_spirals(count):
    z, golden = 1 - (np.arange(count) + 0.5) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    fibonacci = np.column_stack([np.cos(golden), np.sin(golden), z / np.sqrt(1 - z * z)])
    assert not spirals.is_spiral(fibonacci / np.linalg.norm(fibonacci, axis=1, keepdims=True))
    assert not spirals.is_spiral(np.tile([0.0, 0, 1], (count, 1)))


@pytest.mark.parametrize("count", [20, 64, 300])
def test_a_tour_steps_from_neighbour_to_neighbour(count):
    directions = shuffled(count)
    tour = paths.closed_tour(directions)
    np.testing.assert_array_equal(tour.directions[tour.stops], directions)
    steps = np.arccos(np.abs(np.sum(tour.directions * np.roll(tour.directions, 1, 0), 1)))
    assert steps.mean() < 1.15 * np.sqrt(2 * np.pi / count)


def test_a_symmetric_table_keeps_its_tours_when_it_is_rounded():
    grid = np.indices((5, 5, 5)).reshape(3, -1).T[:62] - 2
    directions = grid / np.linalg.norm(grid, axis=1, keepdims=True)
    rounded = directions + np.random.default_rng(0).uniform(-5e-7, 5e-7, directions.shape)
    for axis in paths.TOUR_AXES:
        exact, other = paths.closed_tour(directions, axis), paths.closed_tour(rounded, axis)
        np.testing.assert_array_equal(exact.stops, other.stops)


@pytest.mark.parametrize("count", [81, 82])
def test_fixed_cutoff_on_a_spiral_is_the_papers_filter(count):
    scheme = spirals.spiral_scheme(count, 3000, 5)
    series = with_noise(fibres(scheme))
    result, job = run(series, scheme, cutoff=11)
    weighted = series[..., scheme.is_weighted]
    detrended = signal.detrend(weighted)
    kept = np.abs(np.fft.fftfreq(count, 1 / count)) < 11.5
    expected = np.fft.ifft(np.fft.fft(detrended) * kept).real + weighted - detrended
    np.testing.assert_allclose(result[..., scheme.is_weighted], expected, atol=1e-4)
    shell = {"b": 3000, "volumes": count, "directions": count, "path": "spiral"}
    assert job.resolved["shells"] == [shell]


def test_fixed_cutoff_on_an_ordinary_table_averages_repeats_and_filters_along_the_tour():
    directions = shuffled(24)
    scheme = scheme_of(np.vstack([directions, -directions]), b0s=0)
    series = with_noise(fibres(scheme))
    result, job = run(series, scheme, cutoff=5)
    order = np.argsort(paths.closed_tour(directions).stops)
    spectrum = np.fft.rfft((series[..., order] + series[..., 24 + order]) / 2)
    for copy in (order, 24 + order):
        np.testing.assert_allclose(
            result[..., copy], np.fft.irfft(spectrum[..., :6], 24), atol=1e-4
        )
    shell = {"b": 1500, "volumes": 48, "directions": 24, "path": "closed tour"}
    assert job.resolved["shells"] == [shell]


def slow_adaptive(samples, path, degree):
    """Every cut-off as a least-squares fit of its own, mixed by Mallows' Cp."""
    x, y, z = path.directions[path.stops].T
    phase = 2 * np.pi * path.stops / len(path.directions)
    columns, models = [], []
    for d in range(0, degree + 1, 2):
        columns += [x**i * y**j * z ** (d - i - j) for i in range(d + 1) for j in range(d + 1 - i)]
        models.append(np.array(columns))
    if not path.closed:
        columns += [phase]
        models.append(np.array(columns))
    for cycles in range(1, len(path.directions) // 2 + 1):
        columns += [np.cos(cycles * phase), np.sin(cycles * phase)]
        models.append(np.array(columns))
    projections = [np.linalg.pinv(model, 1e-9) @ model for model in [*models, np.eye(len(x))]]
    fits = {round(np.trace(each)): samples @ each for each in projections}
    cp = np.array([np.sum((samples - fit) ** 2, 1) + 2 * size for size, fit in fits.items()])
    weights = np.exp((cp.min(0) - cp) / filters.TEMPERATURE)
    return np.einsum("cn,cnv->nv", weights / weights.sum(0), np.array(list(fits.values())))


@pytest.mark.parametrize("table", ["spiral", "tour", "repeats", "six"])
def test_adaptive_cutoff_agrees_with_its_slow_twin(table):
    directions = {
        "spiral": Rotation.from_rotvec(0.02 * shuffled(41)).apply(spirals.even_spiral(41)),
        "tour": shuffled(30),
        "repeats": shuffled(18)[np.arange(40) % 18],
        "six": shuffled(6),
    }[table]
    path = paths.as_acquired(directions) if table == "spiral" else paths.closed_tour(directions)
    samples = with_noise(fibres(scheme_of(directions, 0), shape=(37,))).astype(np.float32)
    expected = np.mean([slow_adaptive(samples, path, degree) for degree in (0, 2, 4)], axis=0)
    result = filters.AdaptiveCutoff([path] * 3, (0, 2, 4))(samples)
    np.testing.assert_allclose(result, expected, atol=1e-3)


@pytest.mark.parametrize("directions", [spirals.even_spiral(60), shuffled(60)])
@pytest.mark.parametrize(("s0", "left"), [(10, 0.55), (40, 0.75), (1e4, 1.05)])
def test_auto_removes_noise_and_never_blurs(directions, s0, left):
    scheme = scheme_of(directions, b0s=6)
    clean = fibres(scheme, s0)
    error = run(with_noise(clean), scheme)[0] - clean
    assert rms(error[..., 6:]) < left
    assert rms(error[..., :6]) < 0.7


@pytest.mark.parametrize("coils", [1, 4])
def test_the_noise_floor_is_removed(coils):
    scheme = scheme_of(shuffled(60))
    series = with_noise(np.full((7, 6, 5, 62), 2.0), coils)
    assert series.mean() > 2.25
    assert run(series, scheme, coils=coils)[0][..., 2:].mean() == pytest.approx(2, abs=0.07)


@pytest.mark.parametrize("cutoff", [None, 5])
def test_no_voxel_depends_on_another(cutoff):
    scheme = scheme_of(shuffled(30))
    series = with_noise(fibres(scheme, 8), coils=2)
    other = with_noise(fibres(scheme, 20, seed=5), coils=2, seed=6)
    other[3, 3, 3] = series[3, 3, 3]
    first, second = (run(each, scheme, cutoff, coils=2)[0] for each in (series, other))
    np.testing.assert_array_equal(first[3, 3, 3], second[3, 3, 3])


@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([None, 4]), st.floats(-6, 6))
def test_reordering_and_scaling_the_series_does_the_same_to_the_result(seed, cutoff, exponent):
    directions = np.vstack([np.zeros((3, 3)), shuffled(20)[np.arange(26) % 20], shuffled(15)])
    scheme = Scheme.from_table([0] * 3 + [1000] * 26 + [2500] * 15, directions)
    series, scale = with_noise(fibres(scheme, 60), coils=1), 10.0**exponent
    order = np.random.default_rng(seed).permutation(len(scheme))
    result, _ = run(series[..., order] * scale, scheme.subset(order), cutoff, 1, scale)
    expected = run(series, scheme, cutoff, 1)[0][..., order]
    np.testing.assert_allclose(result / scale, expected, atol=5e-3)


def test_threads_do_not_change_the_result():
    scheme = scheme_of(shuffled(16))
    series = with_noise(fibres(scheme, shape=(16, 15, 14)), coils=1)
    np.testing.assert_array_equal(*(run(series, scheme, coils=1, threads=n)[0] for n in (1, 3)))


@pytest.mark.parametrize(
    ("count", "cutoff", "warning"), [(6, None, "nothing to low-pass"), (20, 10, "every frequency")]
)
def test_a_filter_that_cannot_help_says_so(count, cutoff, warning):
    scheme = scheme_of(shuffled(count))
    assert warning in " ".join(run(with_noise(fibres(scheme)), scheme, cutoff)[1].warnings)


def test_what_cannot_be_filtered_is_refused():
    with pytest.raises(InputError, match="no shell"):
        LopDwi().check(Scheme.from_table([0, 500, 1000, 2000], np.ones((4, 3))))
    for cutoff in (-1, 2.5):
        with pytest.raises(InputError, match="cut-off"):
            LopDwi(cutoff)
