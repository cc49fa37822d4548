function mpc = hamlet
% A made-up feeder of four buses, whose solar plant lifts the voltage to its limit.
mpc.version = '2';
mpc.baseMVA = 1;
mpc.bus = [
1 3 0    0    0 0 1 1 0 11 1 1.02 1.02;
2 1 0.30 0.10 0 0 1 1 0 11 1 1.05 0.95;
3 1 0.20 0.06 0 0 1 1 0 11 1 1.05 0.95;
4 1 0.10 0.03 0 0 1 1 0 11 1 1.05 0.95;
];
mpc.gen = [
1 0 0 4    -4    1.02 1 1 5   -5;
4 0 0 0.15 -0.15 1    1 1 1.2  0;
];
mpc.branch = [
1 2 0.02 0.015 0 0 0 0 0 0 1 -360 360;
2 3 0.03 0.015 0 0 0 0 0 0 1 -360 360;
3 4 0.03 0.015 0 0 0 0 0 0 1 -360 360;
];
mpc.gencost = [2 0 0 3 1 80 0; 2 0 0 3 1 0 0];
mpc.bus_name = {'Substation'; 'Mühle'; 'School'; 'Farm'};
