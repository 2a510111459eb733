"""The papers that a run's sidecar, report and help cite."""

CHEN_2016 = (
    "Chen G, Wu Y, Shen D, Yap PT. XQ-NLM: denoising diffusion MRI data via x-q space non-local "
    "patch matching. MICCAI 2016, LNCS 9902:587-595."
)
CHEN_2019 = (
    "Chen G, Wu Y, Shen D, Yap PT. Noise reduction in diffusion MRI using non-local self-similar "
    "information in joint x-q space. Med Image Anal 2019;53:79-94."
)
SEPEHRBAND_2015 = (
    "Sepehrband F, Choupan J, Caruyer E, et al. lop-DWI: a novel scheme for pre-processing of "
    "diffusion-weighted images in the gradient direction domain. Front Neurol 2015;5:290."
)
SU_2014 = (
    "Su B, Liu Q, Chen J, Wu X. Non-local mean denoising in diffusion tensor space. "
    "Exp Ther Med 2014, doi:10.3892/etm.2014.1764."
)
WU_2021 = (
    "Wu H, Yan S. Denoising diffusion MRI via graph total variance in spatioangular domain. "
    "Comput Math Methods Med 2021;2021:4645544."
)
KOAY_BASSER_2006 = (
    "Koay CG, Basser PJ. Analytically exact correction scheme for signal extraction from noisy "
    "magnitude MR signals. J Magn Reson 2006;179:317-322."
)
KOAY_2009_TRANSFORM = (
    "Koay CG, Özarslan E, Basser PJ. A signal transformational framework for breaking the noise "
    "floor and its applications in MRI. J Magn Reson 2009;197:108-119."
)
KOAY_2009_PIESNO = (
    "Koay CG, Özarslan E, Pierpaoli C. Probabilistic identification and estimation of noise "
    "(PIESNO). J Magn Reson 2009;199:94-103."
)
KOAY_2011_SPIRAL = (
    "Koay CG. Analytically exact spiral scheme for generating uniformly distributed points on "
    "the unit sphere. J Comput Sci 2011;2:88-91."
)
VERAART_2016 = (
    "Veraart J, Fieremans E, Novikov DS. Diffusion MRI noise mapping using random matrix theory. "
    "Magn Reson Med 2016;76:1582-1593."
)
GAVISH_DONOHO_2014 = (
    "Gavish M, Donoho DL. The optimal hard threshold for singular values is 4/sqrt(3). "
    "IEEE Trans Inf Theory 2014;60:5040-5053."
)
GAVISH_DONOHO_2017 = (
    "Gavish M, Donoho DL. Optimal shrinkage of singular values. "
    "IEEE Trans Inf Theory 2017;63:2137-2152."
)
DABOV_2007 = (
    "Dabov K, Foi A, Katkovnik V, Egiazarian K. Image denoising by sparse 3-D transform-domain "
    "collaborative filtering. IEEE Trans Image Process 2007;16:2080-2095."
)
EICHNER_2015 = (
    "Eichner C, Cauley SF, Cohen-Adad J, et al. Real diffusion-weighted MRI enabling true signal "
    "averaging and increased diffusion contrast. NeuroImage 2015;122:373-384."
)

OF_ESTIMATOR = {
    "piesno": (KOAY_2009_PIESNO,),
    "mppca": (VERAART_2016, KOAY_BASSER_2006),
    "median": (GAVISH_DONOHO_2014, KOAY_BASSER_2006),
    "given": (),
}
