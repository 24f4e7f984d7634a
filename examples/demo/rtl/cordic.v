// A pipelined CORDIC: turns the vector (x, y) by an angle, one result a clock, STAGES clocks later.
// The angle is signed, a whole turn is 2**14, and it must be within a quarter turn.
// The result is 1.647 times as long as the input, so keep the input's length below 4,900.
module cordic #(parameter STAGES = 10) (
    input clk, reset, in_valid,
    input signed [13:0] x_in, y_in, angle,
    output out_valid,
    output signed [13:0] x_out, y_out
);
  // atan(2**-step), in the angle's unit
  function [13:0] arctan(input integer step);
    case (step)
      0: arctan = 2048;
      1: arctan = 1209;
      2: arctan = 639;
      3: arctan = 324;
      default: arctan = (5215 + (1 << step)) >> (step + 1);
    endcase
  endfunction

  // a - b or a + b, on one adder
  function [13:0] add(input [13:0] a, input [13:0] b, input subtract);
    add = a + (b ^ {14{subtract}}) + subtract;
  endfunction

  wire signed [13:0] x[0:STAGES], y[0:STAGES], rest[0:STAGES];
  assign x[0] = x_in, y[0] = y_in, rest[0] = angle;

  genvar step;
  for (step = 0; step < STAGES; step = step + 1) begin : stage
    wire clockwise = rest[step][13];
    wire signed [13:0] dx = y[step] >>> step, dy = x[step] >>> step;
    reg [13:0] x_next, y_next, rest_next;
    always @(posedge clk) begin
      x_next <= add(x[step], dx, !clockwise);
      y_next <= add(y[step], dy, clockwise);
      rest_next <= add(rest[step], arctan(step), !clockwise);
    end
    assign x[step+1] = x_next, y[step+1] = y_next, rest[step+1] = rest_next;
  end

  reg [STAGES-1:0] valid;
  always @(posedge clk) valid <= reset ? 0 : {valid[STAGES-2:0], in_valid};
  assign out_valid = valid[STAGES-1], x_out = x[STAGES], y_out = y[STAGES];
endmodule
