// A pulse-width modulator: `pulse` is high for `duty` of every 4,096 clocks. A new duty starts with a new period.
module pwm (
    input clk, reset,
    input [11:0] duty,
    output reg pulse,
    output reg [11:0] count
);
  reg [11:0] held;
  always @(posedge clk) begin
    count <= reset ? 0 : count + 1;
    if (reset || &count) held <= duty;
    pulse <= !reset && count < held;
  end
endmodule
