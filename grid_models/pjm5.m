function mpc = pjm5
% The PJM 5-bus system. Buses, loads and impedances are those of F. Li and R. Bo, "Small test
% systems for power system economic studies" (2010). The generators, their costs and the
% 100 MW on line 4-5 are this project's choice.
mpc.version = '2';
mpc.baseMVA = 100;

mpc.bus = [
%   number  type   Pd      Qd  Gs  Bs  area  Vm  Va   kV  zone  Vmax  Vmin
         1     2    0    0.00   0   0     1   1   0  230     1   1.1   0.9
         2     1  300   98.61   0   0     1   1   0  230     1   1.1   0.9
         3     2  300   98.61   0   0     1   1   0  230     1   1.1   0.9
         4     3  400  131.47   0   0     1   1   0  230     1   1.1   0.9
         5     2    0    0.00   0   0     1   1   0  230     1   1.1   0.9
];

mpc.gen = [
%   bus  Pg  Qg  Qmax  Qmin  Vg  mBase  status  Pmax  Pmin
      1   0   0   160  -160   1    100       1   210     0
      3   0   0   390  -390   1    100       1   520     0
      4   0   0   300  -300   1    100       1   400     0
      5   0   0   340  -340   1    100       1   450     0
];

% A rating of 0 means no limit.
mpc.branch = [
%   from  to        r       x        b  rateA  rateB  rateC  tap  shift  status  angmin  angmax
       1   2  0.00281  0.0281  0.00712    400    400    400    0      0       1    -360     360
       1   4  0.00304  0.0304  0.00658      0      0      0    0      0       1    -360     360
       1   5  0.00064  0.0064  0.03126      0      0      0    0      0       1    -360     360
       2   3  0.00108  0.0108  0.01852      0      0      0    0      0       1    -360     360
       3   4  0.00297  0.0297  0.00674      0      0      0    0      0       1    -360     360
       4   5  0.00297  0.0297  0.00674    100    100    100    0      0       1    -360     360
];

% An hour at G MW costs quadratic * G^2 + linear * G.
mpc.gencost = [
%   model  startup  shutdown  terms  quadratic  linear  constant
        2        0         0      3     0.0050      14         0
        2        0         0      3     0.0100      25         0
        2        0         0      3     0.0150      30         0
        2        0         0      3     0.0075      10         0
];
