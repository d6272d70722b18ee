K = dict(sr1a=0., sr1c=1., sig=0.1, plane=1., plane_null=1., stretch=1., stretch_max=100., steep=0.5, keep18=1., interp=0., extra=2., gamma=0.5, kappa=0.1,
  ha=0.0, hb=0.5, hl=0.97, hf=1e-4, tau0=1., shrink=4., frac=1e-3, fa=0., minsteps=8., share=0.33, pred=1., floor=0.1, patience=100., smooth_plane=0., cap=100., dropf=4., third=3., rq=1., hrel=0.)
