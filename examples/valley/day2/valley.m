function mpc = valley
% Valley 132 kV ring, with the two transformers that feed the steelworks' furnace at 33 kV
mpc.version = '2';
mpc.baseMVA = 100;
% bus_i type Pd Qd Gs Bs area Vm Va baseKV zone Vmax Vmin
mpc.bus = [
 101 3 0    0   0 0 1 1.02 0 132 1 1.1 0.9;
 102 1 40.5 12  0 0 1 1    0 132 1 1.1 0.9;
 103 2 25   8   0 0 1 1.01 0 132 1 1.1 0.9;
 104 1 20   7   0 0 1 1    0 132 1 1.1 0.9;
 105 1 30   9.5 0 0 1 1    0 132 1 1.1 0.9;
 106 1 40   13  0 0 1 1    0 33  1 1.1 0.9;
];
mpc.gen = [
 101 0  0 100 -100 1.02 100 1 300 0;
 103 50 0 50  -50  1.01 100 1 80  0;
];
mpc.branch = [
 101 102 0.02 0.06 0.03 100 100 100 0     0 1 -360 360;
 102 103 0.04 0.12 0.02 60  60  60  0     0 1 -360 360;
 103 104 0.03 0.10 0.02 60  60  60  0     0 1 -360 360;
 104 105 0.04 0.14 0.02 60  60  60  0     0 1 -360 360;
 101 105 0.02 0.08 0.03 100 100 100 0     0 1 -360 360;
 104 106 0.01 0.25 0    45  45  45  0.975 0 1 -360 360;
 104 106 0.01 0.25 0    45  45  45  0.975 0 1 -360 360;
];
mpc.bus_name = {
 'Northgate';
 'Millbrook';
 'Hydro';
 'Steelworks';
 'Eastfield';
 'Furnace';
};
