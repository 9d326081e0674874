% A greedy search over the columns of a 1-bit surface, from Octave with the instrument-control package.
% Start `irsctl serve` first. column_search_matlab.m is the same search for MATLAB.

pkg load instrument-control

% Octave wants a script's functions before their use, and MATLAB after it.
function reply = ask_bench(bench, line)
    % Byte by byte: this package's readline waits for 100 bytes, and so for the whole timeout.
    writeline(bench, line);
    reply = '';
    while ~any(reply == newline)
        byte = read(bench, 1);
        if isempty(byte), error('No reply to "%s". SYST:ERR? says why.', line); end
        reply(end + 1) = char(byte);
    end
    reply = strtrim(reply);
end

function text = to_hex(states)
    % Row by row from the top left, four elements to a digit; spare zero bits come first.
    bits = reshape(states.', 1, []);
    bits = [zeros(1, mod(-numel(bits), 4)), bits];
    text = ['0x', sprintf('%X', [8 4 2 1] * reshape(bits, 4, []))];
end

function power_db = first_user_db(ask, states)
    powers_db = str2double(strsplit(ask(['MEAS? ', to_hex(states)]), ','));
    power_db = powers_db(1);
end

if ~exist('port', 'var'), port = 5025; end
bench = tcpclient('127.0.0.1', port, 'Timeout', 30);
configureTerminator(bench, 'LF');
ask = @(line) ask_bench(bench, line);

disp(ask('*IDN?'));
shape = str2double(strsplit(ask('SYST:SHAP?'), ','));
states = zeros(shape(1), shape(2));
best_db = first_user_db(ask, states);
fprintf('all zeros: %.2f dB\n', best_db);
for column = 1:shape(2)
    trial = states;
    trial(:, column) = 1;
    power_db = first_user_db(ask, trial);
    if power_db > best_db
        states = trial;
        best_db = power_db;
    end
end
fprintf('best: %.2f dB with %s\n', first_user_db(ask, states), to_hex(states));
disp(ask('SYST:ERR?'));
clear ask bench  % closes the connection, which switches the carrier off
