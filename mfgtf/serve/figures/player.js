// Draws the crowd at the slider's time. Coordinates are thousandths of the picture's sides.
const scene = JSON.parse(document.getElementById("scene").textContent);
const canvas = document.querySelector("canvas"), pen = canvas.getContext("2d");
const slider = document.getElementById("time"), button = document.getElementById("play");
const clock = document.getElementById("clock"), backdrop = new Image();
const across = canvas.width / 1000, up = canvas.height / 1000;
let playing = !matchMedia("(prefers-reduced-motion: reduce)").matches, phase = 0, last = null;

function dots(points, colour, radius) {
  pen.fillStyle = colour;
  for (const [x, y] of points) {
    pen.beginPath();
    pen.arc(x * across, y * up, radius, 0, 2 * Math.PI);
    pen.fill();
  }
}

function outline(points, colour) {
  if (!points.length) return;
  pen.beginPath();
  pen.moveTo(points[0][0] * across, canvas.height);
  for (const [x, y] of points) pen.lineTo(x * across, y * up);
  pen.lineTo(points.at(-1)[0] * across, canvas.height);
  pen.fillStyle = colour.slice(0, 7) + "40";
  pen.strokeStyle = colour;
  pen.lineWidth = 3;
  pen.fill();
  pen.stroke();
}

const show = scene.line ? outline : dots;

function draw() {
  const share = Number(slider.value), count = scene.crowds[0].frames.length, place = share * (count - 1);
  const index = Math.min(Math.floor(place), count - 2), part = place - index;
  pen.clearRect(0, 0, canvas.width, canvas.height);
  if (backdrop.complete) pen.drawImage(backdrop, 0, 0, canvas.width, canvas.height);
  show(scene.target, "#8a8f9870", 3);
  for (const { frames, colour } of scene.crowds) {
    show(frames[index].map((point, i) => point.map((v, k) => v + part * (frames[index + 1][i][k] - v))), colour + "b0", 3);
  }
  clock.textContent = "t = " + Number((scene.first + share * (scene.last - scene.first)).toPrecision(3));
  button.textContent = playing ? "Pause" : "Play";
}

function tick(now) {
  if (playing) {
    phase = (phase + (now - (last ?? now)) / 4000) % 1.2; // it rests a moment at the end
    slider.value = Math.min(phase, 1);
    draw();
  }
  last = now;
  requestAnimationFrame(tick);
}

slider.addEventListener("input", () => { playing = false; phase = Number(slider.value); draw(); });
button.addEventListener("click", () => { playing = !playing; draw(); });
// One parameter is shown away from its middle at a time.
const parameters = [...document.querySelectorAll(".parameter")];
parameters.forEach((moved, index) => moved.addEventListener("input", () => {
  parameters.forEach((each, own) => {
    if (each !== moved) each.value = each.defaultValue;
    each.nextElementSibling.textContent = Number(scene.variants[own][each.value].value.toPrecision(4));
  });
  scene.crowds = scene.variants[index][moved.value].crowds;
  backdrop.src = scene.variants[index][moved.value].backdrop;
  draw();
}));
backdrop.onload = draw;
backdrop.src = scene.backdrop;
requestAnimationFrame(tick);
